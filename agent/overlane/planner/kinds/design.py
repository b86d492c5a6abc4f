"""`design` advises on the leases that traffic could go round."""

import math
from collections import Counter, defaultdict
from collections.abc import Set
from itertools import islice, pairwise

from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.planner.kinds import NoDataError, Problem, Result
from overlane.planner.snapshot import Snapshot
from overlane.planner.what_if import Reachability
from overlane.policy.selection import NEAREST

MIN_DEMAND = 0.01  # of a lane or a Mb/s, so that what has none still needs a site
MAX_PARTS = 16  # that one user is split into; more would pack better, in a larger model
PARTS_PER_HOST = 16  # at least; lanes go singly, so larger parts waste room that is really there
WAKE_PENALTY = 1e-3  # so that of two equal nodes the one that is awake is kept


def mbps_of(service: Service) -> float:
    return max(service.relay_need.in_mbps, MIN_DEMAND)


def peak_lanes(snapshot: Snapshot) -> dict[tuple[str, str], float]:
    """By ingress and service, the most of: open lanes, demand now, and this time on past days."""
    mean: dict[tuple[str, str], float] = defaultdict(float)
    for demand in snapshot.demands:
        mean[demand.ingress, demand.service] += demand.erlangs
    for hour, erlangs in snapshot.past.items():
        ahead = hour < snapshot.hour - 1 and (hour - snapshot.hour) % 24 in (0, 1)
        for key, load in erlangs.items():
            mean[key] = max(mean[key], load if ahead else 0, MIN_DEMAND)
    total: dict[str, float] = defaultdict(float)
    for (_, service), load in mean.items():
        total[service] += load
    # Two standard deviations of a Poisson count, shared among a service's ingresses.
    peak = {key: load * (1 + 2 / math.sqrt(max(total[key[1]], 1))) for key, load in mean.items()}
    for key, count in Counter((lane.path[0], lane.service) for lane in snapshot.lanes).items():
        peak[key] = max(peak.get(key, 0), count)
    return dict(sorted(peak.items()))


def problem(snapshot: Snapshot) -> Problem:
    """A user is a service's demand at an ingress. It enters at a host or relay within its SLA."""
    reach = Reachability(snapshot, snapshot.in_state("awake", "standby"))
    peaks = peak_lanes(snapshot)
    users: list[Problem] = []
    links: set[tuple[str, str]] = set()
    near: dict[str, Counter[str]] = defaultdict(Counter)  # by site, the lanes that could come
    for (ingress, name), lanes in peaks.items():
        service, access = snapshot.services[name], {}
        routes = list(islice(reach.routes(ingress, service, service.max_rtt_ms), NEAREST))
        for route in routes:
            first = route.path[:2]
            access[first[-1]] = _lease_cost(snapshot, first)
            links.update(pairwise(route.path[1:]))
        for site in access:
            near[site][name] += math.ceil(lanes)
        if routes:  # a user is assigned to one site, so a large one is split
            least = min(_lanes_in(snapshot, route.path[-1], {name: 1}) for route in routes)
            parts = min(MAX_PARTS, math.ceil(lanes / max(least / PARTS_PER_HOST, 1))) or 1
            demand = {name: round(lanes * mbps_of(service) / parts, 9)}
            users += [
                {"name": f"{name}@{ingress}#{part}", "demand_mbps": demand, "access": access}
                for part in range(1, parts + 1)
            ]
    if not users:
        raise NoDataError("It needs demand that some server could serve, and there has been none.")
    ingresses = {ingress for ingress, _ in peaks}
    sites = [
        {"name": name, "install_cost": _install_cost(snapshot, name, ingresses)}
        | _access_limit(snapshot, reach, name, near[name])
        for name in sorted(reach.forwarders)
    ]
    arcs = [{"from": a, "to": b, "cost": _lease_cost(snapshot, (a, b))} for a, b in sorted(links)]
    destinations = []
    for name in sorted({name for user in users for name in user["demand_mbps"]}):
        hosts = reach.hosts(snapshot.services[name])
        egress = {host: {"cost": snapshot.nodes[host].profile.cost.per_mbps_hour} for host in hosts}
        destinations.append({"name": name, "egress": egress})
    network = {"sites": sites, "links": arcs, "users": users, "destinations": destinations}
    return {"kind": "design", "goal": "min-cost", **network}


def advice(snapshot: Snapshot, result: Result) -> list[str]:
    """The leases that are not worth their cost: the design has a way round them."""
    hops = [(arc["from"], arc["to"]) for arc in result["flows"]]
    for user, (site, *_) in result["assignment"].items():
        hops.append((user.partition("@")[2].rpartition("#")[0], site))
    needed = {name for hop in hops for name, _ in snapshot.leases_on(hop)}
    paid = (n for n, x in snapshot.leases.items() if x.cost_per_mbps_hour and x.capacity_mbps != 0)
    spare = ", ".join(name for name in paid if name not in needed)
    return [f"In the cheapest design, traffic goes round these leases: {spare}."] if spare else []


def _install_cost(snapshot: Snapshot, name: str, ingresses: Set[str]) -> float:
    cost = snapshot.cost_per_hour(name)
    if snapshot.nodes[name].state == "standby":
        return cost * (1 + snapshot.config.min_gain) + WAKE_PENALTY
    return 0 if name in ingresses else cost  # an ingress is paid for anyway


def _lease_cost(snapshot: Snapshot, path: tuple[str, ...]) -> float:
    return sum(snapshot.leases[name].cost_per_mbps_hour for name, _ in snapshot.leases_on(path))


def _access_limit(snapshot: Snapshot, reach: Reachability, name: str, mix: Counter[str]) -> Problem:
    """The model has one resource, so a node's four are put as the Mb/s of its likely lanes."""
    hosted = {s: n for s, n in mix.items() if name in reach.hosts(snapshot.services[s])}
    limit = capacity_mbps(snapshot, name, hosted) if hosted else math.inf
    return {"access_mbps": limit} if limit < math.inf else {}


def capacity_mbps(snapshot: Snapshot, name: str, mix: dict[str, int]) -> float:
    mean_mbps = sum(mbps_of(snapshot.services[s]) * n for s, n in mix.items()) / sum(mix.values())
    return round(_lanes_in(snapshot, name, mix) * mean_mbps, 6)


def _lanes_in(snapshot: Snapshot, name: str, mix: dict[str, int]) -> float:
    """How many lanes a node can host, of services in these proportions."""
    free, need, total = snapshot.nodes[name].profile.capacity.limits, Resources(), sum(mix.values())
    for service, lanes in ((snapshot.services[s], n) for s, n in mix.items()):
        free = free.minus(service.instance_need)
        need = need.plus(Resources(*(amount * lanes / total for amount in service.host_need)))
    shares = (max(has, 0) / each for has, each in zip(free, need, strict=True) if each)
    return min(shares, default=math.inf)
