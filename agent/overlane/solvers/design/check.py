"""Checks a result against its problem with plain sums. It shares no code with the methods."""

import math
from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from overlane.solvers.design.problem import Design, DesignResult

TOLERANCE = 2e-6  # just above the solvers' own


def check(problem: Design, result: DesignResult) -> list[str]:
    if faults := list(_unknown_parts(problem, result)):
        return faults
    return [
        *_coverage(problem, result),
        *_installation(result),
        *_balance(problem, result),
        *_capacities(problem, result),
        *_cost_and_profit(problem, result),
    ]


def _unknown_parts(problem: Design, result: DesignResult) -> Iterator[str]:
    access = {user.name: user.access for user in problem.users}
    egress = {destination.name: destination.egress for destination in problem.destinations}
    links = {(link.source, link.target) for link in problem.links}
    for site in set(result.installed) - {site.name for site in problem.sites}:
        yield f"{site} is installed but is no site"
    for user, homes in result.assignment.items():
        if user not in access or not access[user].keys() >= set(homes):
            yield f"{user} has no access to {homes}"
    for flow in result.flows:
        if (flow.source, flow.target) not in links or flow.destination not in egress:
            yield f"there is no link from {flow.source} to {flow.target} for {flow.destination}"
    for out in result.egress:
        if out.site not in egress.get(out.destination, ()):
            yield f"{out.site} has no egress to {out.destination}"
    amounts = [flow.mbps for flow in result.flows] + [out.mbps for out in result.egress]
    if not all(0 < mbps < math.inf for mbps in amounts):
        yield "a flow is not positive"


def _coverage(problem: Design, result: DesignResult) -> Iterator[str]:
    for user in problem.users:
        if problem.goal == "min-cost" or user.name in result.assignment:
            homes = result.assignment.get(user.name, [])
            if not len(homes) == len(set(homes)) == problem.homes:
                yield f"{user.name} needs {problem.homes} homes and has {homes}"


def _installation(result: DesignResult) -> Iterator[str]:
    needed = {site for homes in result.assignment.values() for site in homes}
    needed |= {site for flow in result.flows for site in (flow.source, flow.target)}
    needed |= {out.site for out in result.egress}
    if sorted(needed) != sorted(result.installed):
        yield f"the installed sites are {sorted(result.installed)}, not the {sorted(needed)} in use"


def _balance(problem: Design, result: DesignResult) -> Iterator[str]:
    entering: defaultdict[tuple[str, str], float] = defaultdict(float)
    leaving: defaultdict[tuple[str, str], float] = defaultdict(float)
    for user in problem.users:
        for site in result.assignment.get(user.name, ()):
            for destination, mbps in user.demand_mbps.items():
                entering[site, destination] += mbps
    for flow in result.flows:
        entering[flow.target, flow.destination] += flow.mbps
        leaving[flow.source, flow.destination] += flow.mbps
    for out in result.egress:
        leaving[out.site, out.destination] += out.mbps
    slack_mbps = _slack_mbps(problem)
    for key in entering.keys() | leaving.keys():
        if _differ(entering[key], leaving[key], slack_mbps):
            yield f"{key[0]} takes {entering[key]} Mb/s for {key[1]} and sends {leaving[key]}"


def _capacities(problem: Design, result: DesignResult) -> Iterator[str]:
    load: defaultdict[tuple[str, ...], float] = defaultdict(float)
    for user in problem.users:
        for home in result.assignment.get(user.name, ()):
            load["access", home] += sum(user.demand_mbps.values())
    for flow in result.flows:
        load["link", flow.source, flow.target] += flow.mbps
    for out in result.egress:
        load["egress", out.site, out.destination] += out.mbps
    limit: dict[tuple[str, ...], float | None] = {
        ("link", link.source, link.target): link.capacity_mbps for link in problem.links
    }
    limit.update((("access", site.name), site.access_mbps) for site in problem.sites)
    for destination in problem.destinations:
        for site, arc in destination.egress.items():
            limit["egress", site, destination.name] = arc.capacity_mbps
    slack_mbps = _slack_mbps(problem)
    for key, mbps in load.items():
        if _above(mbps, limit[key], slack_mbps):
            yield f"{' '.join(key)} carries {mbps} Mb/s, above its {limit[key]}"


def _cost_and_profit(problem: Design, result: DesignResult) -> Iterator[str]:
    link_cost = {(link.source, link.target): link.cost for link in problem.links}
    egress = {destination.name: destination.egress for destination in problem.destinations}
    installed = set(result.installed)
    cost = sum(site.install_cost for site in problem.sites if site.name in installed)
    cost += sum(flow.mbps * link_cost[flow.source, flow.target] for flow in result.flows)
    cost += sum(out.mbps * egress[out.destination][out.site].cost for out in result.egress)
    revenue = 0.0
    for user in problem.users:
        if homes := result.assignment.get(user.name):
            mbps = sum(user.demand_mbps.values())
            cost += mbps * sum(user.access[site] for site in homes)
            revenue += mbps * user.price
    if result.cost is None or _differ(result.cost, cost):
        yield f"the cost is {cost}, not {result.cost}"
    if result.profit is None or abs(result.profit - revenue + cost) > TOLERANCE * (revenue + cost):
        yield f"the profit is {revenue - cost}, not {result.profit}"
    if _above(cost, problem.budget):
        yield f"the cost of {cost} is above the budget"
    sign, objective = (1, result.cost) if problem.goal == "min-cost" else (-1, result.profit)
    if result.objective != objective:
        yield f"the objective is {objective}, not {result.objective}"
    if objective is not None and result.bound is not None and sign * (result.bound - objective) > 0:
        yield f"the objective {objective} beats its own bound {result.bound}"


def _slack_mbps(problem: Design) -> float:
    """What rounding may leave where there should be nothing: a speck of a middling user."""
    demands = (sum(user.demand_mbps.values()) for user in problem.users)
    return TOLERANCE * median([*filter(None, demands)] or [0])


def _differ(a: float, b: float, slack: float = 0.0) -> bool:
    return not math.isclose(a, b, rel_tol=TOLERANCE, abs_tol=slack)


def _above(amount: float, limit: float | None, slack: float = 0.0) -> bool:
    return limit is not None and amount > limit and _differ(amount, limit, slack)
