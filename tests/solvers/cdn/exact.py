"""The paper's model and its algorithm 2 in exact fractions, with no code of the solver."""

import itertools
import math
from fractions import Fraction


def exact(value):
    return math.inf if value is None else Fraction(str(value))


def is_near(problem, site, consumer):
    return problem["latency"].get(site["name"], {}).get(consumer, math.inf) <= problem["max_rtt_ms"]


def periods(problem):
    for scenario in problem["scenarios"]:
        table = scenario["demand_mbps"]
        for figures in zip(*table.values(), strict=True):
            yield exact(scenario["probability"]), dict(zip(table, map(exact, figures), strict=True))


def period_cost(problem, sites, demand):
    """Equations 2 to 5 as a flow network, by successive shortest paths."""
    left = sum(demand.values())
    arcs = [("far", "from afar", (1 - exact(problem["service_level"])) * left, 0)]
    for site in sites:
        name, price = site["name"], exact(site.get("cost_per_mbps", 0))
        arcs += [("source", name, exact(site["capacity_mbps"]), price), (name, "far", left, 0)]
        arcs += [(name, c, left, 0) for c in demand if is_near(problem, site, c)]
    for consumer, mbps in demand.items():
        arcs += [("from afar", consumer, left, 0), (consumer, "sink", mbps, 0)]
    room = {(a, b): capacity for a, b, capacity, _ in arcs} | {(b, a): 0 for a, b, *_ in arcs}
    total = 0
    # Only the source's arcs cost anything, so the shortest path starts at the cheapest that works.
    for _, site, _, price in sorted((a for a in arcs if a[0] == "source"), key=lambda a: a[3]):
        while room["source", site] and (path := _path(room, site)):
            amount = min(room[arc] for arc in path)
            for a, b in path:
                room[a, b] -= amount
                room[b, a] += amount
            left, total = left - amount, total + amount * price
    return math.inf if left else total


def _path(room, site):
    paths, queue = {"source": [], site: [("source", site)]}, [site]
    for node in queue:
        for (a, b), free in room.items():
            if a == node and b not in paths and free:
                paths[b] = [*paths[a], (a, b)]
                queue.append(b)
    return paths.get("sink")


def plan_cost(problem, installed):
    cost = sum(exact(site["cost"]) for site in installed)
    for probability, demand in periods(problem):
        if (rent := period_cost(problem, [*installed, *problem["virtual"]], demand)) == math.inf:
            return math.inf
        cost += probability * rent
    return cost


def optimum(problem):
    sites = problem["physical"]
    plans = itertools.product([False, True], repeat=len(sites))
    return float(min(plan_cost(problem, list(itertools.compress(sites, plan))) for plan in plans))


def priority(problem, site):
    return sum(
        probability
        * min(
            exact(site["capacity_mbps"]),
            sum(mbps for consumer, mbps in demand.items() if is_near(problem, site, consumer)),
        )
        for probability, demand in periods(problem)
    )


def algorithm_2(problem, sites):
    """The cost that it ends at, with the sites in this order."""
    least = plan_cost(problem, sites)
    while sites and (cost := plan_cost(problem, sites := sites[1:])) < least:
        least = cost
    return float(least)
