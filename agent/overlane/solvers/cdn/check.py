"""Checks a result against equations 1 to 7, flow by flow. It shares no code with the methods."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from overlane.solvers.cdn.problem import Cdn, CdnResult, Flow, Scenario

TOLERANCE = 1e-11  # of a slot's demand: above the rounding of flows to whole units


def check(problem: Cdn, result: CdnResult) -> list[str]:
    if result.flows is None:
        return ["there is no routing to check; solve with `routing: true`"]
    cost_of = {site.name: site.cost for site in problem.physical}
    faults = [
        f"{name!r} is installed {count} times" if name in cost_of else f"{name!r} is no candidate"
        for name, count in Counter(result.installed).items()
        if count > 1 or name not in cost_of
    ]
    sites = _Sites(problem, result.installed)
    flows_at: dict[tuple[str, int], list[Flow]] = defaultdict(list)
    for flow in result.flows:
        flows_at[flow.scenario, flow.slot].append(flow)
    virtual_cost = rounding = 0.0
    for scenario in problem.scenarios:
        for slot in range(1, problem.slots + 1):
            flows = flows_at.pop((scenario.name, slot), [])
            found = _slot_faults(problem, sites, scenario, slot, flows)
            faults += [f"scenario {scenario.name!r}, slot {slot}: {fault}" for fault in found]
            paid = sum(flow.mbps * sites.price.get(flow.site, 0) for flow in flows)
            virtual_cost += scenario.probability * paid
            highest_price = max((sites.price.get(flow.site, 0) for flow in flows), default=0)
            sent_mbps = sum(flow.mbps for flow in flows)
            rounding += scenario.probability * highest_price * TOLERANCE * sent_mbps
    faults += [f"scenario {name!r} has no slot {slot}" for name, slot in flows_at]
    physical_cost = sum(cost_of.get(name, 0) for name in result.installed)
    for what, claimed, actual, slack in (
        ("physical_cost", result.physical_cost, physical_cost, 0),
        ("expected_virtual_cost", result.expected_virtual_cost, virtual_cost, rounding),
        ("objective", result.objective, physical_cost + virtual_cost, rounding),
    ):
        if claimed is None or not math.isclose(claimed, actual, rel_tol=1e-6, abs_tol=slack):
            faults.append(f"{what} is {claimed}, but the plan gives {actual}")
    if result.bound is not None and result.bound > (result.objective or 0) * (1 + 1e-9):
        faults.append(f"the bound {result.bound} is above the objective")
    return faults


class _Sites:
    """The price, capacity and round trips of each site that may serve under a result."""

    def __init__(self, problem: Cdn, installed: list[str]) -> None:
        present = [*(site for site in problem.physical if site.name in installed), *problem.virtual]
        self.price = {site.name: site.cost_per_mbps for site in problem.virtual}
        self.capacity_mbps = {site.name: site.capacity_mbps for site in present}
        self.rtt_ms = {
            site.name: {**problem.latency.rtt_ms.get(site.place, {}), site.place: 0.0}
            for site in present
        }


def _slot_faults(
    problem: Cdn, sites: _Sites, scenario: Scenario, slot: int, flows: list[Flow]
) -> Iterator[str]:
    wanted = {consumer: row[slot - 1] for consumer, row in scenario.demand_mbps.items()}
    total_mbps = sum(wanted.values())
    slack_mbps = TOLERANCE * total_mbps
    limit_ms = math.inf if problem.max_rtt_ms is None else problem.max_rtt_ms * (1 + 1e-12)
    load: dict[str, float] = defaultdict(float)
    received: dict[str, float] = defaultdict(float)
    near_mbps = 0.0
    for flow in flows:
        if flow.site not in sites.rtt_ms:
            yield f"{flow.site!r} serves but is not installed"
        elif not flow.mbps >= 0:
            yield f"{flow.site!r} sends {flow.mbps} Mb/s"
        else:
            load[flow.site] += flow.mbps
            received[flow.consumer] += flow.mbps
            if sites.rtt_ms[flow.site].get(flow.consumer, math.inf) <= limit_ms:
                near_mbps += flow.mbps
    for site, mbps in load.items():
        capacity_mbps = sites.capacity_mbps[site]
        if capacity_mbps is not None and mbps > capacity_mbps + slack_mbps:
            yield f"{site!r} serves {mbps} Mb/s, over its capacity of {capacity_mbps}"
    for consumer in wanted | received:
        if abs(received[consumer] - wanted.get(consumer, 0)) > slack_mbps:
            yield f"{consumer!r} gets {received[consumer]} Mb/s of {wanted.get(consumer, 0)}"
    if near_mbps < problem.service_level * total_mbps - slack_mbps:
        yield f"near sites serve {near_mbps} Mb/s of {total_mbps}, below the service level"
