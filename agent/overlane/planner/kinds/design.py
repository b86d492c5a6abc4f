"""The overlay as a `design` problem: which nodes and leases are worth their cost."""

import math
from collections import Counter, defaultdict
from collections.abc import Set
from itertools import islice, pairwise

from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.planner.kinds import NoDataError, Problem, Result
from overlane.planner.reach import Reach, leases_on
from overlane.planner.survey import Survey
from overlane.policy.selection import NEAREST

TRACE = 0.01  # of a lane or a Mb/s, so that what has none still needs a site
MAX_PARTS = 16
STICKINESS = 1e-3  # so that of two equal nodes the one that is awake is kept

Wants = dict[tuple[str, str], float]  # lanes, by ingress and service


def mbps_of(service: Service) -> float:
    return max(service.relay_need.in_mbps, TRACE)


def peak_lanes(survey: Survey) -> Wants:
    """The most of: lanes open now, present demand, and past days' at this hour and the next."""
    mean: Wants = defaultdict(float)
    for flow in survey.flows:
        mean[flow.ingress, flow.service] += flow.erlangs
    for hour, erlangs in survey.past.items():
        ahead = hour < survey.hour - 1 and (hour - survey.hour) % 24 in (0, 1)
        for key, load in erlangs.items():
            mean[key] = max(mean[key], load if ahead else 0, TRACE)
    total: dict[str, float] = defaultdict(float)
    for (_, service), load in mean.items():
        total[service] += load
    # Two standard deviations of a Poisson count, shared among a service's ingresses.
    peak = {key: load * (1 + 2 / math.sqrt(max(total[key[1]], 1))) for key, load in mean.items()}
    for key, count in Counter((lane.path[0], lane.service) for lane in survey.lanes).items():
        peak[key] = max(peak.get(key, 0), count)
    return dict(sorted(peak.items()))


def problem(survey: Survey) -> Problem:
    """A user is a service's demand at an ingress. It enters at a host or relay within its SLA."""
    usable = survey.named("awake", "standby")
    reach, wants = Reach(survey, usable), peak_lanes(survey)
    users: list[Problem] = []
    links: set[tuple[str, str]] = set()
    near: dict[str, Counter[str]] = defaultdict(Counter)  # by site, the lanes that could come
    for (ingress, name), lanes in wants.items():
        service, access = survey.services[name], {}
        routes = list(islice(reach.routes(ingress, service, service.max_rtt_ms), NEAREST))
        for route in routes:
            first = route.path[:2]
            access[first[-1]] = _lease_cost(survey, first)
            links.update(pairwise(route.path[1:]))
        for site in access:
            near[site][name] += math.ceil(lanes)
        if routes:  # a user has one home, so a large one is cut up
            least = min(_lanes_in(survey, route.path[-1], {name: 1}) for route in routes)
            parts = min(MAX_PARTS, math.ceil(lanes / max(least / 4, 1))) or 1
            demand = {name: round(lanes * mbps_of(service) / parts, 9)}
            users += [
                {"name": f"{name}@{ingress}#{part}", "demand_mbps": demand, "access": access}
                for part in range(1, parts + 1)
            ]
    if not users:
        raise NoDataError("It needs demand that some server could serve, and there has been none.")
    ingresses = {ingress for ingress, _ in wants}
    return {
        "kind": "design",
        "goal": "min-cost",
        "sites": [
            {"name": name, "install_cost": _install_cost(survey, name, ingresses)}
            | _access_limit(survey, reach, name, near[name])
            for name in sorted(usable)
            if survey.sites[name].profile.role != "edge"
        ],
        "links": [
            {"from": a, "to": b, "cost": _lease_cost(survey, (a, b))} for a, b in sorted(links)
        ],
        "users": users,
        "destinations": [
            {
                "name": name,
                "egress": {
                    host: {"cost": survey.sites[host].profile.cost.per_mbps_hour}
                    for host in reach.hosts(survey.services[name])
                },
            }
            for name in sorted({name for user in users for name in user["demand_mbps"]})
        ],
    }


def used(result: Result) -> set[str]:
    homes = {site for sites in result["assignment"].values() for site in sites}
    return homes | {flow["to"] for flow in result["flows"]}


def advice(survey: Survey, result: Result) -> list[str]:
    """The leases that are not worth their cost: the design has a way round them."""
    hops = [(flow["from"], flow["to"]) for flow in result["flows"]]
    for user, (site, *_) in result["assignment"].items():
        hops.append((user.partition("@")[2].rpartition("#")[0], site))
    needed = {name for hop in hops for name, _ in leases_on(survey, hop)}
    paid = (n for n, x in survey.leases.items() if x.cost_per_mbps_hour and x.capacity_mbps != 0)
    spare = ", ".join(name for name in paid if name not in needed)
    return [f"In the cheapest design, traffic goes round these leases: {spare}."] if spare else []


def _install_cost(survey: Survey, name: str, ingresses: Set[str]) -> float:
    site = survey.sites[name]
    if site.state == "standby":
        return site.profile.cost.per_hour * (1 + survey.config.min_gain) + STICKINESS
    return 0 if name in ingresses else site.profile.cost.per_hour  # an ingress is paid for anyway


def _lease_cost(survey: Survey, path: tuple[str, ...]) -> float:
    return sum(survey.leases[name].cost_per_mbps_hour for name, _ in leases_on(survey, path))


def _access_limit(survey: Survey, reach: Reach, name: str, mix: Counter[str]) -> Problem:
    """The model has one resource, so a node's four are put as the Mb/s of its likely lanes."""
    hosted = {s: n for s, n in mix.items() if name in reach.hosts(survey.services[s])}
    limit = capacity_mbps(survey, name, hosted) if hosted else math.inf
    return {"access_mbps": limit} if limit < math.inf else {}


def capacity_mbps(survey: Survey, name: str, mix: dict[str, int]) -> float:
    mean_mbps = sum(mbps_of(survey.services[s]) * n for s, n in mix.items()) / sum(mix.values())
    return round(_lanes_in(survey, name, mix) * mean_mbps, 6)


def _lanes_in(survey: Survey, name: str, mix: dict[str, int]) -> float:
    """How many lanes a node can host, of services in these proportions."""
    free, need, total = survey.sites[name].profile.capacity.limits, Resources(), sum(mix.values())
    for service, lanes in ((survey.services[s], n) for s, n in mix.items()):
        free = free.minus(service.instance_need)
        need = need.plus(Resources(*(amount * lanes / total for amount in service.host_need)))
    shares = (max(has, 0) / each for has, each in zip(free, need, strict=True) if each)
    return min(shares, default=math.inf)
