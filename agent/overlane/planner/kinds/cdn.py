"""`cdn` advises which fixed-price nodes to keep for the long run, where they cannot sleep."""

import math
from collections import Counter, defaultdict
from statistics import fmean

from overlane.planner.kinds import NoDataError, Problem, Result
from overlane.planner.kinds.design import capacity_mbps, mbps_of
from overlane.planner.snapshot import Snapshot
from overlane.planner.what_if import Reachability

SERVICE_LEVEL = 0.95  # the share of demand with an SLA that the model must serve within it


def problem(snapshot: Snapshot) -> Problem:
    """Each past day is a scenario, and each hour of the day that has been seen is a slot."""
    reach = Reachability(snapshot, snapshot.in_state("awake", "standby"))
    mix: Counter[str] = Counter()
    for erlangs in snapshot.past.values():
        for (_, name), load in erlangs.items():
            mix[name] += math.ceil(load)
    if not mix:
        raise NoDataError("It needs a history of demand, and there has been none.")
    hosted: dict[str, dict[str, int]] = defaultdict(dict)
    for name, lanes in mix.items():
        for host in reach.hosts(snapshot.services[name]):
            hosted[host][name] = lanes
    costs = {host: snapshot.nodes[host].profile.cost for host in sorted(hosted)}
    if not any(cost.per_hour or cost.per_mbps_hour for cost in costs.values()):
        raise NoDataError("It needs servers with a `cost` in their config.")
    slots, scenarios = _scenarios(snapshot)
    physical, virtual = [], []
    for host, cost in costs.items():
        limit = capacity_mbps(snapshot, host, hosted[host])
        site: Problem = {"name": host} | ({"capacity_mbps": limit} if limit < math.inf else {})
        if cost.per_mbps_hour and not cost.per_hour:
            virtual.append(site | {"cost_per_mbps": cost.per_mbps_hour})
        else:
            physical.append(site | {"cost": cost.per_hour * slots})
    latency = {
        ingress: {
            host: round(max(route.rtt_ms, 0.01), 2)
            for host in costs
            if host != ingress and (route := reach.router(ingress).fastest(host))
        }
        for ingress in scenarios[0]["demand_mbps"]
    }
    sites = {"physical": physical, "virtual": virtual}
    return {"kind": "cdn", **_sla(snapshot), **sites, "scenarios": scenarios, "latency": latency}


def advice(problem_file: Problem, result: Result) -> str:
    priced = [site["name"] for site in problem_file["physical"] if site["cost"]]
    keep = [name for name in priced if name in result["installed"]]
    scenarios = problem_file["scenarios"]
    hours = len(next(iter(scenarios[0]["demand_mbps"].values())))
    days = "one day" if len(scenarios) == 1 else f"{len(scenarios)} days"
    return (
        f"Judging by {days}, keep {len(keep)} of {len(priced)} "
        f"fixed-price servers ({', '.join(keep) or 'none'}), and expect to pay "
        f"{result['expected_virtual_cost'] / hours:.4g} an hour by use."
    )


def _scenarios(snapshot: Snapshot) -> tuple[int, list[Problem]]:
    """An hour that a day lacks is filled with the other days' mean."""
    seen: dict[int, dict[int, dict[str, float]]] = defaultdict(dict)  # by slot, day and ingress
    for hour, erlangs in sorted(snapshot.past.items()):
        days_ago = max(snapshot.hour - hour, 0) // 24
        mbps = seen[hour % 24][days_ago] = defaultdict(float)
        for (ingress, name), load in erlangs.items():
            mbps[ingress] += load * mbps_of(snapshot.services[name])
    days = sorted({day for by_day in seen.values() for day in by_day})
    ingresses = sorted({ingress for erlangs in snapshot.past.values() for ingress, _ in erlangs})

    def demand(day: int, ingress: str, slot: int) -> float:
        like = [seen[slot][day]] if day in seen[slot] else list(seen[slot].values())
        return round(fmean(mbps[ingress] for mbps in like), 6)

    return len(seen), [
        {
            "name": f"day-{day}",
            "probability": 1 / len(days),
            "demand_mbps": {i: [demand(day, i, slot) for slot in sorted(seen)] for i in ingresses},
        }
        for day in days
    ]


def _sla(snapshot: Snapshot) -> Problem:
    """The model has one bound: the loosest SLA, for the least share of demand that had any."""
    bounds, shares = [], []
    for erlangs in filter(None, snapshot.past.values()):
        loads = [(snapshot.services[name], load) for (_, name), load in erlangs.items()]
        bounds += [service.max_rtt_ms for service, _ in loads if service.max_rtt_ms]
        bound = sum(load * mbps_of(service) for service, load in loads if service.max_rtt_ms)
        shares.append(bound / sum(load * mbps_of(service) for service, load in loads))
    level = round(SERVICE_LEVEL * min(shares), 3)
    return {"max_rtt_ms": max(bounds), "service_level": level} if level else {}
