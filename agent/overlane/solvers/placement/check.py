"""Checks a result against the paper's constraints, from the problem's own numbers alone."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from overlane.solvers.placement.problem import Client, PlacedLane, Placement, PlacementResult

TOLERANCE = 1e-7  # relative, so that it holds in any unit
EXACT = 1e-13  # as TOLERANCE, for what a method must accept rather than what it may

Loads = dict[tuple[str, str, str], float]  # by (server or client, its name, resource)


def check(problem: Placement, result: PlacementResult) -> list[str]:
    checker = _Checker(problem)
    if faults := list(checker.names(result)):
        return faults
    return [
        *(fault for lane in result.lanes for fault in checker.lane(lane)),
        *checker.capacities(result.lanes),
        *checker.instances(result),
        *checker.moves(result),
        *checker.objective(result),
    ]


def loads_of(problem: Placement, lanes: Sequence[PlacedLane]) -> Loads:
    """The left sides of equations 6, 7, 15 and 16."""
    services = {service.name: service for service in problem.services}
    loads: Loads = defaultdict(float)
    for node, name in {(lane.node, lane.service) for lane in lanes}:
        loads["server", node, "cpu"] += services[name].instance.cpu
        loads["server", node, "memory_mib"] += services[name].instance.memory_mib
    for lane in lanes:
        cost = services[lane.service].lane
        loads["server", lane.node, "cpu"] += cost.cpu
        loads["server", lane.node, "memory_mib"] += cost.memory_mib
        owner, sender = "client", lane.client
        for receiver in lane.path[1:]:
            loads[owner, sender, "out_mbps"] += cost.request_mbps
            loads[owner, sender, "in_mbps"] += cost.reply_mbps
            loads["server", receiver, "in_mbps"] += cost.request_mbps
            loads["server", receiver, "out_mbps"] += cost.reply_mbps
            owner, sender = "server", receiver
    return loads


def _over(amount: float, limit: float | None, tolerance: float = TOLERANCE) -> bool:
    return limit is not None and amount > limit * (1 + tolerance)


class _Checker:
    """Yields a result's violations, with one method for each group of constraints."""

    def __init__(self, problem: Placement) -> None:
        self._problem = problem
        self._services = {service.name: service for service in problem.services}
        self._servers = {server.name: server for server in problem.servers}
        self._clients = {client.name: client for client in problem.clients}

    def names(self, result: PlacementResult) -> Iterator[str]:
        """Equation 5, and that everything named exists."""
        wanted = {(client.name, name) for client in self._problem.clients for name in client.wants}
        answers = Counter((lane.client, lane.service) for lane in result.lanes)
        answers.update((refusal.client, refusal.service) for refusal in result.refused)
        for request in answers.keys() - wanted:
            yield "{} does not want {}".format(*request)
        for request in wanted:
            if answers[request] != 1:
                yield "the request of {} for {} has {} answers".format(*request, answers[request])
        for refusal in result.refused:
            if not refusal.reason:
                yield f"{refusal.client} is refused {refusal.service} with no reason"
        for lane in result.lanes:
            first, *rest = lane.path or [""]
            if first != lane.client or rest[-1:] != [lane.node]:
                yield f"the path {lane.path} does not lead from {lane.client} to {lane.node}"
            for name in rest:
                if name not in self._servers:
                    yield f"{name} is no server"

    def lane(self, lane: PlacedLane) -> Iterator[str]:
        """Equations 2, 12 and 17 to 23."""
        service, host = self._services[lane.service], self._servers[lane.node]
        relays = lane.path[1:-1]
        what = f"the {lane.service} lane of {lane.client}"
        if host.role != "server" or not service.requires.items() <= host.labels.items():
            yield f"{what} is on {lane.node}, which may not host it"
        if relays and not self._problem.routing:
            yield f"{what} is relayed, but routing is off"
        if relays and any(self._servers[name].role == "edge" for name in relays):
            yield f"{what} is relayed by an edge"
        if relays and len({*relays, lane.node}) <= len(relays):
            yield f"{what} passes a node twice"
        rtt_ms = self._rtt_ms(self._clients[lane.client], lane.path[1:])
        if rtt_ms == math.inf:
            yield f"{what} takes a link that does not exist"
        elif not math.isclose(rtt_ms, lane.rtt_ms, rel_tol=TOLERANCE):
            yield f"{what} takes {rtt_ms:g} ms, not {lane.rtt_ms:g}"
        elif _over(rtt_ms, service.max_rtt_ms):
            yield f"{what} takes {rtt_ms:g} ms, more than its SLA allows"

    def capacities(
        self, lanes: Sequence[PlacedLane], tolerance: float = TOLERANCE
    ) -> Iterator[str]:
        for (owner, name, resource), load in loads_of(self._problem, lanes).items():
            limit = getattr((self._servers if owner == "server" else self._clients)[name], resource)
            if _over(load, limit, tolerance):
                yield f"{owner} {name} spends {load:g} {resource}, and has {limit:g}"

    def instances(self, result: PlacementResult) -> Iterator[str]:
        """Equation 4."""
        listed = [(node, name) for node, names in result.instances.items() for name in names]
        if sorted(listed) != sorted({(lane.node, lane.service) for lane in result.lanes}):
            yield "the instances are not those that the lanes use"
        for name, count in Counter(name for _, name in listed).items():
            if name in self._services and _over(count, self._services[name].max_instances):
                yield f"{name} has {count} instances, more than its max_instances"

    def moves(self, result: PlacementResult) -> Iterator[str]:
        moved = sum(
            self._clients[lane.client].now.get(lane.service, lane.node) != lane.node
            for lane in result.lanes
        )
        if _over(moved, self._problem.max_moves):
            yield f"{moved} lanes move, more than max_moves"
        refused = {(refusal.client, refusal.service) for refusal in result.refused}
        for lane in self._must_keep():
            if (lane.client, lane.service) in refused:
                yield f"the {lane.service} lane of {lane.client} is dropped, but fits {lane.node}"

    def objective(self, result: PlacementResult) -> Iterator[str]:
        """Equations 13 and 14."""
        problem = self._problem
        wanted = sum(self._services[name].priority for c in problem.clients for name in c.wants)
        served = sum(self._services[lane.service].priority for lane in result.lanes)
        used = len({name for lane in result.lanes for name in lane.path[1:]})
        value = problem.alpha * served / (wanted or 1)
        value -= (1 - problem.alpha) * used / (len(problem.servers) or 1)
        if result.objective is None or abs(result.objective - value) > 1e-9:
            yield f"the objective is {value}, not {result.objective}"
        elif result.bound is None or result.bound < value - 1e-9:
            yield f"the bound {result.bound} is below the objective {value}"
        elif result.status == "optimal" and not math.isclose(
            result.bound, value, rel_tol=1.001e-4, abs_tol=1e-9
        ):
            yield f"it is called optimal, but the bound is {result.bound}"

    def _must_keep(self) -> list[PlacedLane]:
        """Today's direct lanes, if together they break no limit."""
        lanes = []
        for client in self._problem.clients:
            for name, node in client.now.items():
                path, rtt_ms = [client.name, node], self._rtt_ms(client, [node])
                lane = PlacedLane(
                    client=client.name, service=name, node=node, path=path, rtt_ms=rtt_ms
                )
                too_far = _over(rtt_ms, self._services[name].max_rtt_ms, EXACT)
                if not (too_far or any(self.lane(lane))):
                    lanes.append(lane)
        hosts = Counter(name for name, _ in {(lane.service, lane.node) for lane in lanes})
        crowded = any(_over(n, self._services[name].max_instances) for name, n in hosts.items())
        return [] if crowded or any(self.capacities(lanes, EXACT)) else lanes

    def _rtt_ms(self, client: Client, servers: Iterable[str]) -> float:
        latency, total_ms = self._problem.latency, 0.0
        for a, b in pairwise([client.place, *(self._servers[name].place for name in servers)]):
            if a != b:
                if latency.loss and 1 in (latency.loss.get((a, b)), latency.loss.get((b, a))):
                    return math.inf
                total_ms += latency.rtt_ms[a].get(b, math.inf)
        return total_ms
