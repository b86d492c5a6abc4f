"""Small problems, and their true optimum by trying every plan in the paper's own LP."""

import itertools
import math
import random

from overlane.solvers.cdn.cost_scale import UNITS, CostScale
from overlane.solvers.cdn.extensive import extensive_form
from overlane.solvers.cdn.network import Network
from overlane.solvers.kind import SolverRun
from overlane.solvers.runner import load

EXACT = ("auto", "extensive", "lshaped", "multicut")
METHODS = (*EXACT, "greedy")


def two_towns(**changes):
    """The best plan is `west-rack` alone: 50, and 3 × (0.5 × 19 + 0.5 × 50) for the cloud."""
    return {
        "kind": "cdn",
        "max_rtt_ms": 10,
        "service_level": 0.9,
        "latency": {
            "west-rack": {"west": 2, "east": 40},
            "east-rack": {"west": 40, "east": 2},
            "cloud": {"west": 10, "east": 10},
        },
        "physical": [
            {"name": "west-rack", "cost": 50, "capacity_mbps": 100},
            {"name": "east-rack", "cost": 120, "capacity_mbps": 100},
        ],
        "virtual": [{"name": "cloud", "cost_per_mbps": 3, "capacity_mbps": 60}],
        "scenarios": [
            {
                "name": "low",
                "probability": 0.5,
                "demand_mbps": {"west": [40, 40], "east": [10, 20]},
            },
            {
                "name": "high",
                "probability": 0.5,
                "demand_mbps": {"west": [80, 90], "east": [20, 50]},
            },
        ],
    } | changes


def only(**demand_mbps):
    return [{"name": "only", "demand_mbps": demand_mbps}]


def random_problem(seed):
    """Round figures make ties and exact fits common."""
    draw = random.Random(seed)
    consumers = [f"c{i}" for i in range(draw.randint(1, 5))]
    capacities = [None, 0, 10, 20, 30, 40, 55.5]
    physical = [
        {"name": f"p{i}", "cost": draw.randint(0, 60), "capacity_mbps": draw.choice(capacities)}
        for i in range(draw.randint(0, 4))
    ]
    virtual = [
        {
            "name": f"v{i}",
            "cost_per_mbps": draw.choice([0, 0.25, 0.5, 1, 2, 3.7]),
            "capacity_mbps": draw.choice([5, 10, *capacities]),
        }
        for i in range(draw.randint(0, 5))
    ]
    slots = draw.randint(1, 3)
    return {
        "kind": "cdn",
        "max_rtt_ms": 10,
        "service_level": draw.choice([0, 0.5, 0.75, 0.9, 1, 1]),
        "latency": {
            site["name"]: {c: draw.choice([5, 10, 30]) for c in consumers if draw.random() < 0.6}
            for site in physical + virtual
        },
        "physical": physical,
        "virtual": virtual,
        "scenarios": [
            {
                "name": f"s{i}",
                "probability": probability,
                "demand_mbps": {c: draw.choices([0, 5, 10, 20, 13.1], k=slots) for c in consumers},
            }
            for i, probability in enumerate(draw.choice([[1], [1, 0], [0.3, 0.7], [0.2, 0.5, 0.3]]))
        ],
    }


def network_of(problem):
    return Network.of(load(problem)[1])


def cost_of_every_plan(network):
    program, plan = extensive_form(network, CostScale(UNITS))
    costs = {}
    for chosen in itertools.product([0, 1], repeat=network.physical):
        program.lower[plan] = program.upper[plan] = chosen
        solution = program.solve(SolverRun(60), relax=True)
        assert solution.status in ("optimal", "infeasible")
        costs[chosen] = solution.objective if solution.found else math.inf
    return costs
