"""Problems with many ties or mixed magnitudes."""

import random

from tests.solvers.cdn.cases import random_problem


def tied_problem(seed):
    """Equal sites, each near equally many consumers: only the pattern tells them apart."""
    draw = random.Random(seed)
    consumers = [f"c{i}" for i in range(draw.randint(2, 6))]
    capacity, costs = draw.choice([None, 10, 20, 30]), draw.choice([[10], [10], [30], [10, 20]])
    physical = [
        {"name": f"p{i}", "cost": draw.choice(costs), "capacity_mbps": capacity}
        for i in range(draw.randint(2, 6))
    ]
    virtual = [
        {"name": f"v{i}", "cost_per_mbps": draw.choice([0.5, 1]), "capacity_mbps": 20}
        for i in range(draw.randint(1, 3))
    ]
    reach, figures = draw.randint(1, 2), draw.choice([[10], [10, 10], [0, 10], [5, 10]])
    return {
        "kind": "cdn",
        "max_rtt_ms": 10,
        "service_level": draw.choice([0.5, 0.6, 0.75, 1]),
        "latency": {
            site["name"]: dict.fromkeys(draw.sample(consumers, count), 10)
            for sites, count in ((physical, reach), (virtual, len(consumers) - 1))
            for site in sites
        },
        "physical": physical,
        "virtual": virtual,
        "scenarios": [
            {
                "name": f"s{i}",
                "probability": probability,
                "demand_mbps": {c: draw.sample(figures, len(figures)) for c in consumers},
            }
            for i, probability in enumerate(draw.choice([[1], [0.5, 0.5]]))
        ],
    }


def mixed_problem(seed):
    """With amounts of one kind that lie many orders of magnitude apart."""
    draw, problem = random.Random(-seed), (random_problem if seed % 3 else tied_problem)(seed)
    for sites, key in ((problem["physical"], "cost"), (problem["virtual"], "cost_per_mbps")):
        for site in sites:
            if draw.random() < 0.3:  # no limit, or next to no capacity
                site["capacity_mbps"] = draw.choice([1e12, 1e12, 1e20, 1e-5])
            if (chance := draw.random()) < 0.3:  # prohibitive, or next to free
                site[key] = draw.choice([1e6, 1e9, 1e15]) if chance < 0.25 else 1e-7
    tables = [scenario["demand_mbps"] for scenario in problem["scenarios"]]
    tiny = draw.choice([1, 1e-4, 1e-6, 1e-9])
    for table in tables:
        table["c0"] = [float(f"{mbps * tiny:.6g}") for mbps in table["c0"]]
    if draw.random() < 0.3:  # one slot far below the others
        for row in tables[0].values():
            row[0] = float(f"{row[0] * 1e-8:.6g}")
    if draw.random() < 0.5:  # a surge that is all but impossible
        surge = draw.choice([1, 2, 1000])
        table = {consumer: [mbps * surge for mbps in row] for consumer, row in tables[-1].items()}
        rare = {"name": "rare", "probability": draw.choice([1e-7, 1e-12]), "demand_mbps": table}
        problem["scenarios"].append(rare)
    return problem
