"""`placement` decides which lanes move, and which instances start for them."""

from collections import defaultdict
from collections.abc import Set

from overlane.model.catalog import lease_name
from overlane.model.service import ServiceTerms
from overlane.planner.actions import Action, action
from overlane.planner.kinds import Problem, Result
from overlane.planner.snapshot import OpenLane, Snapshot
from overlane.planner.what_if import Reachability, ResidualCapacity


def problem(snapshot: Snapshot, awake: Set[str]) -> Problem:
    """Each lane is a client at its ingress. Who may host what is put as one label a service."""
    reach, terms = Reachability(snapshot, awake), {*ServiceTerms.model_fields, "max_instances"}
    hosts = {name: set(reach.hosts(service)) for name, service in snapshot.services.items()}
    servers = {n: node.profile for n, node in snapshot.nodes.items() if n in reach.forwarders}
    return {
        "kind": "placement",
        "max_moves": snapshot.config.max_moves,
        "latency": {
            a: {b: round(max(link.rtt_ms, 0.01), 2) for b, link in row.items()}
            for a, row in snapshot.graph.items()
        },
        "services": [
            service.model_dump(mode="json", include=terms, exclude_defaults=True)
            | {"requires": {f"hosts-{name}": "true"}}
            for name, service in snapshot.services.items()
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
            for lane in snapshot.lanes
        ],
    }


def actions(
    snapshot: Snapshot, awake: Set[str], decided: list[Action], result: Result
) -> list[Action]:
    """The moves that empty a server. Others would disturb clients and free nothing."""
    target = {lane["client"]: lane["node"] for lane in result["lanes"]}
    kept = set(target.values())
    resized = {lease_name(x["between"]) for x in decided if x["action"] == "resize-lease"}
    steered = {(x["ingress"], x["service"]): x["paths"] for x in decided if x["action"] == "steer"}
    preferences = snapshot.preferences | steered
    hosted: dict[str, list[OpenLane]] = defaultdict(list)
    for lane in snapshot.lanes:
        if lane.path[-1] in awake:
            hosted[lane.path[-1]].append(lane)
        if any(name in resized for name, _ in snapshot.leases_on(lane.path)):
            kept.add(lane.path[-1])
    reach, capacity = Reachability(snapshot, awake), ResidualCapacity.current(snapshot)

    def try_move(lane: OpenLane, trial: ResidualCapacity) -> bool:
        """Checks what the model does not know: fixed lanes, preferences, last miles and leases."""
        has_flows = lane.connected and "udp" in snapshot.services[lane.service].transports
        if lane.pinned or has_flows or lane.id not in target:
            return False
        preferred = preferences.get((lane.path[0], lane.service))
        if preferred and all(path[-1] != target[lane.id] for path in preferred):
            return False
        route = reach.router(lane.path[0]).route(target[lane.id], lane.max_path_ms)
        crossed = set(snapshot.leases_on(lane.path))
        if route is None or not crossed.issuperset(snapshot.leases_on(route.path)):
            return False
        return trial.take(snapshot.services[lane.service], route.path, lane.path)

    moves: list[tuple[OpenLane, str]] = []
    for host in sorted(hosted.keys() - kept, key=lambda name: (len(hosted[name]), name)):
        trial = capacity.copy()
        if all(try_move(lane, trial) for lane in hosted[host]):
            capacity = trial
            moves += [(lane, target[lane.id]) for lane in hosted[host]]
    emptied = {lane.path[-1] for lane, _ in moves}
    freed = len(emptied) - len({to for _, to in moves} - hosted.keys())
    # The cap may keep one plan from reaching the least gain, and then it must not stop them all.
    capped = 2 * len(moves) > snapshot.config.max_moves
    if freed < 1 or (freed < snapshot.config.min_gain * len(hosted) and not capped):
        return []
    gain = f"lanes on {len(hosted) - freed} servers, not {len(hosted)}"
    found = [
        action("prestart", "lanes are about to move there", gain, service=service, node=node)
        for node, service in sorted(capacity.running - ResidualCapacity.current(snapshot).running)
    ]
    for lane, to in moves:
        why = f"this empties {lane.path[-1]}, and keeps the SLA"
        fields = {"lane": lane.id, "service": lane.service, "ingress": lane.path[0]}
        fields |= {"from": lane.path[-1], "to": to}
        found.append(action("move-lane", why, gain, 0, **fields))
    return found
