"""Snapshots and histories of made-up overlays, for tests and benchmarks."""

import json
from collections import Counter
from types import SimpleNamespace

from overlane.config import PlanConfig
from overlane.lanes.steering import Preferences
from overlane.model.catalog import Lease, Service
from overlane.model.records import Profile, Usage
from overlane.model.resources import Resources
from overlane.planner.builder import build_plan
from overlane.planner.history import DemandHistory
from overlane.planner.snapshot import NodeInfo, OpenLane, PathDemand, Snapshot
from overlane.policy.routing import Link
from overlane.runtime.topic import Topic
from overlane.solvers import solve
from overlane_protocol import revisions


def node(per_hour=0, state="awake", per_mbps_hour=0, revision=revisions.LATEST, **profile):
    cost = {"per_hour": per_hour, "per_mbps_hour": per_mbps_hour}
    profile = Profile(cost=cost, drivers=["process"], revision=revision, **profile)
    return NodeInfo(profile, state=state)


def service(name="s", **terms):
    return Service(**{"name": name, "run": {"command": ["serve", "{port}"]}} | terms)


def demand(path, erlangs, name="s", arrivals=100_000):
    return PathDemand(path[0], name, tuple(path), 3600, arrivals, 0, erlangs)


def lease(a, b, mbps, **terms):
    terms = {"cost_per_mbps_hour": 1} | terms
    return {f"{a}/{b}": Lease(between=(a, b), capacity_mbps=mbps, **terms)}


def lane(id, *path, name="s", **fields):
    return OpenLane(str(id), name, path, **fields)


def snapshot(nodes, services, rtt_ms=None, config=None, **fields):
    """Links take 10 ms unless `rtt_ms` says otherwise, and usage follows from the lanes."""
    ms = {frozenset(pair): value for pair, value in (rtt_ms or {}).items()}
    graph = {a: {b: Link(ms.get(frozenset((a, b)), 10)) for b in nodes if b != a} for a in nodes}
    by_name, past = {each.name: each for each in services}, fields.pop("past", None)
    found = Snapshot(PlanConfig(**config or {}), dict(nodes), graph, by_name, **fields)
    if past:
        found.past = past
    for name in nodes:
        hosted = Counter(each.service for each in found.lanes if each.path[-1] == name)
        reserved = Resources()
        for each, count in hosted.items():
            reserved = reserved.plus(by_name[each].instance_need)
            reserved = reserved.plus(Resources(*(count * x for x in by_name[each].host_need)))
        instances = {each: {"status": "ready"} for each in hosted}
        usage = Usage(reserved=reserved, lanes=hosted.total(), instances=instances)
        found.nodes[name] = nodes[name]._replace(usage=usage)
    return found


def history_of(services, store):
    """A history, and the stand-in for the ingress whose events it counts."""
    topics = {name: Topic() for name in ("lane_opened", "lane_refused", "lane_closed")}
    ingress, rpc = (
        SimpleNamespace(lanes={}, waiting={}, **topics),
        SimpleNamespace(serve=lambda *_: None),
    )
    catalog = SimpleNamespace(services=services)
    return DemandHistory(PlanConfig(), ingress, Preferences(), catalog, store, rpc), ingress


def solved(problem, limit_s):
    return json.loads(solve(problem, time_limit_s=limit_s).model_dump_json(by_alias=True))


def actions(found, name):
    plan, _ = build_plan(found, solved)
    return [action for action in plan["actions"] if action["action"] == name]
