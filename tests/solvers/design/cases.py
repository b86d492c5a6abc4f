"""Problems for the tests."""

import random


def fork(**changes):
    """`big` fills the cheap way through `via` with 5 of its 8 Mb/s; `small` sits by the exit.

    Sites 3 × 4, access 10 × 1, links 5 × 2 + 3 × 7, egress 10 × 2: 73 in all.
    """
    return {
        "kind": "design",
        "sites": [{"name": name, "install_cost": 4} for name in ("in", "via", "out", "spare")],
        "links": [
            {"from": "in", "to": "out", "cost": 7},
            {"from": "in", "to": "via", "cost": 1, "capacity_mbps": 5},
            {"from": "via", "to": "out", "cost": 1},
        ],
        "users": [
            {"name": "big", "price": 7, "demand_mbps": {"sink": 8}, "access": {"in": 1}},
            {"name": "small", "price": 9, "demand_mbps": {"sink": 2}, "access": {"out": 1}},
        ],
        "destinations": [{"name": "sink", "egress": {"out": {"cost": 2}}}],
    } | changes


def tight(seed):
    """Small, with every kind of limit likely to bind, and with zeros and left-out keys."""
    draw = random.Random(seed)
    sites = [f"s{j}" for j in range(draw.randint(3, 6))]
    destinations = [f"d{k}" for k in range(draw.randint(1, 3))]
    homes = draw.choice([1, 1, 2])
    install = draw.choice([0, 5, 30])

    def limit(key, most):
        return {key: round(draw.uniform(0.2, 1) * most * homes, 1)} if draw.random() < 0.8 else {}

    problem = {
        "kind": "design",
        "goal": draw.choice(["min-cost", "max-profit"]),
        "homes": homes,
        "sites": [
            {"name": name, "install_cost": draw.randint(0, install)} | limit("access_mbps", 18)
            for name in sites
        ],
        "links": [
            {"from": a, "to": b, "cost": draw.randint(0, 6)} | limit("capacity_mbps", 5)
            for a in sites
            for b in sites
            if a != b and draw.random() < 0.75
        ],
        "users": [
            {
                "name": f"u{i}",
                "price": draw.uniform(2, 16) * homes,
                "demand_mbps": {d: draw.choice([0, 1, 2, 3.5]) for d in destinations},
                "access": {
                    s: draw.randint(0, 3) for s in draw.sample(sites, draw.randint(homes, 3))
                },
            }
            for i in range(draw.randint(2, 6))
        ],
        "destinations": [
            {
                "name": name,
                "egress": {
                    s: {"cost": draw.randint(0, 3)} | limit("capacity_mbps", 10)
                    for s in draw.sample(sites, draw.randint(1, 3))
                },
            }
            for name in destinations
        ],
    }
    return problem | ({"budget": draw.uniform(10, 120) * homes} if draw.random() < 0.4 else {})
