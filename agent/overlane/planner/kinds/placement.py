"""`placement` decides which lanes move, and which instances start for them."""

from collections import defaultdict
from collections.abc import Set

from overlane.model.service import ServiceTerms
from overlane.planner.actions import Action, action
from overlane.planner.kinds import Problem, Result
from overlane.planner.kinds.room import Room
from overlane.planner.reach import Reach, leases_on
from overlane.planner.survey import OpenLane, Survey


def problem(survey: Survey, awake: Set[str]) -> Problem:
    """Each lane is a client at its ingress. Who may host what is put as one label a service."""
    reach, terms = Reach(survey, awake), {*ServiceTerms.model_fields, "max_instances"}
    hosts = {name: set(reach.hosts(service)) for name, service in survey.services.items()}
    servers = {n: s.profile for n, s in survey.sites.items() if n in awake}
    servers = {name: profile for name, profile in servers.items() if profile.role != "edge"}
    return {
        "kind": "placement",
        "max_moves": survey.config.max_moves,
        "latency": {
            a: {b: round(max(link.rtt_ms, 0.01), 2) for b, link in row.items()}
            for a, row in survey.graph.items()
        },
        "services": [
            service.model_dump(mode="json", include=terms, exclude_defaults=True)
            | {"requires": {f"hosts-{name}": "true"}}
            for name, service in survey.services.items()
        ],
        "servers": [
            {
                "name": name,
                "role": profile.role,
                "labels": {f"hosts-{s}": "true" for s, able in hosts.items() if name in able},
                **profile.capacity.model_dump(exclude_none=True),
            }
            for name, profile in servers.items()
        ],
        "clients": [
            {"name": lane.id, "at": lane.path[0], "wants": [lane.service]}
            | ({"now": {lane.service: lane.path[-1]}} if lane.path[-1] in servers else {})
            for lane in survey.lanes
        ],
    }


def actions(survey: Survey, awake: Set[str], resized: Set[str], result: Result) -> list[Action]:
    """The moves that empty a server. Others would disturb clients and free nothing."""
    target = {lane["client"]: lane["node"] for lane in result["lanes"]}
    hosted: dict[str, list[OpenLane]] = defaultdict(list)
    for lane in survey.lanes:
        if lane.path[-1] in awake:
            hosted[lane.path[-1]].append(lane)
    reach, room, kept = Reach(survey, awake), Room(survey), set(target.values())
    kept |= {x.path[-1] for x in survey.lanes for n, _ in leases_on(survey, x.path) if n in resized}
    moves: list[tuple[OpenLane, str]] = []
    for host in sorted(hosted.keys() - kept, key=lambda name: (len(hosted[name]), name)):
        trial = room.copy()
        if all(_can_move(survey, reach, trial, x, target.get(x.id)) for x in hosted[host]):
            room = trial
            moves += [(lane, target[lane.id]) for lane in hosted[host]]
    emptied = {lane.path[-1] for lane, _ in moves}
    freed = len(emptied) - len({to for _, to in moves} - hosted.keys())
    # The cap may keep one plan from reaching the least gain, and then it must not stop them all.
    capped = 2 * len(moves) > survey.config.max_moves
    if freed < 1 or (freed < survey.config.min_gain * len(hosted) and not capped):
        return []
    gain = f"lanes on {len(hosted) - freed} servers, not {len(hosted)}"
    starts = [
        action("prestart", "lanes are about to move there", gain, service=service, node=node)
        for node, service in sorted(room.running - Room(survey).running)
    ]
    return starts + [
        action(
            "move-lane",
            f"this empties {lane.path[-1]}, and keeps the SLA",
            gain,
            0,
            lane=lane.id,
            service=lane.service,
            ingress=lane.path[0],
            **{"from": lane.path[-1], "to": to},
        )
        for lane, to in moves
    ]


def _can_move(survey: Survey, reach: Reach, room: Room, lane: OpenLane, to: str | None) -> bool:
    """What the model does not know: fixed lanes, last miles, and leases."""
    if lane.single or to is None:
        return False
    route = reach.router(lane.path[0]).route(to, lane.max_path_ms)
    if route is None or set(leases_on(survey, route.path)) - set(leases_on(survey, lane.path)):
        return False
    return room.take(survey.services[lane.service], route.path, lane.path)
