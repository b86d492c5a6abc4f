"""Single-source capacitated facility location, as `design` problems.

The four subsets have the sizes and ranges of those of Holmberg, Rönnqvist and Yuan (European
Journal of Operational Research 113, 1999, 544–559). They are drawn anew, and are not those files.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

ENCODINGS = ("access", "egress", "profit", "destinations")


@dataclass(frozen=True)
class Facilities:
    capacity: np.ndarray
    fixed_cost: np.ndarray
    demand: np.ndarray
    cost: np.ndarray  # by user and site, for the user's whole demand

    @property
    def payment(self):
        """Of each user under `max-profit`: so much that serving everybody is best."""
        return float(self.fixed_cost.max() + 4 * self.cost.max())

    def design(self, encoding="access"):
        """Every encoding has the same optimum."""
        sites = [f"s{j}" for j in range(len(self.capacity))]
        limits = dict(zip(sites, self.capacity.tolist(), strict=True))
        sinks = ["d0", "d1", "d2"] if encoding == "destinations" else ["d0"]
        on_egress = encoding == "egress"
        egress = {s: {"capacity_mbps": limits[s]} if on_egress else {} for s in sites}
        return {
            "kind": "design",
            "goal": "max-profit" if encoding == "profit" else "min-cost",
            "sites": [
                {"name": s, "install_cost": cost, "access_mbps": None if on_egress else limits[s]}
                for s, cost in zip(sites, self.fixed_cost.tolist(), strict=True)
            ],
            "users": [
                {
                    "name": f"u{i}",
                    "price": self.payment / mbps,
                    "demand_mbps": dict.fromkeys(sinks, mbps / len(sinks)),
                    "access": dict(zip(sites, (self.cost[i] / mbps).tolist(), strict=True)),
                }
                for i, mbps in enumerate(self.demand.tolist())
            ],
            "destinations": [{"name": name, "egress": egress} for name in sinks],
        }


def facilities(seed, sites, users, demand, capacity, fixed_cost, side, costs="euclidean"):
    """`demand`, `capacity` and `fixed_cost` are each a number, or a range of whole numbers."""
    random = np.random.default_rng(seed)

    def drawn(span, count):
        return random.integers(np.min(span), np.max(span), count, endpoint=True).astype(float)

    places = random.uniform(0, side, (sites + users, 2))
    if costs == "clustered":
        towns = random.uniform(0, side, (8, 2))
        in_town = random.random(len(places)) < 0.7
        near = towns[random.integers(0, 8, len(places))] + random.normal(0, side / 20, places.shape)
        places[in_town] = near[in_town]
    cost = np.linalg.norm(places[sites:, None] - places[:sites], axis=2)
    if costs == "detour":  # of a vehicle that visits the user between a depot and the site
        from_depot = np.linalg.norm(places - random.uniform(0.2, 0.8, 2) * side, axis=1)
        cost += from_depot[sites:, None] - from_depot[:sites] + random.uniform(20, 60, (users, 1))
    mbps = drawn(demand, users)
    return Facilities(drawn(capacity, sites), drawn(fixed_cost, sites), mbps, cost.round())


def holmberg_like(seed=0):
    """71 problems by name. Total capacity is about 1.4 to 8 times the demand."""
    small = product((10, 10, 10, 20, 20, 20), ((300, 500), (400, 700)), (300, (300, 700)))
    shapes = [(n, 50, (30, 80), limit, fixed, 700) for n, limit, fixed in small]
    limits, fixed_costs = (300, 400, 600, (200, 600)), (300, 500, 700, (300, 700))
    shapes += [
        (30, 150, (10, 30), limit, fixed, 1800, "detour")
        for limit, fixed in product(limits, fixed_costs)
    ]
    shapes += [
        (n, users, (2, 38), (100, 500), (300, 500), 350, "clustered")
        for n, users in [(10, 90), (20, 80), (30, 70), (10, 100), (20, 100)] * 3
    ]
    limits, fixed_costs = (400, 600, 800, (500, 800)), (500, 800, 1500, (500, 1500))
    shapes += [(30, 200, (10, 50), *pair, 700) for pair in product(limits, fixed_costs)]
    return {f"h{k}": facilities([seed, k], *shape) for k, shape in enumerate(shapes, 1)}
