"""Turns a solution into a result, with the reason for each refusal, within the time limit."""

from functools import cache

import numpy as np

from overlane.model.resources import Resources
from overlane.policy.selection import missing_labels, need_at_host
from overlane.solvers.kind import SolverRun, status_of
from overlane.solvers.placement.data import ProblemData
from overlane.solvers.placement.problem import PlacedLane, PlacementResult, Refusal
from overlane.solvers.placement.rounding import fits
from overlane.solvers.placement.solution import Solution
from overlane.solvers.units import BANDWIDTH, CPU, MEMORY, TIME

OUT_OF_TIME = "time ran out before it was placed"
EPSILON = 1e-12  # objectives this close differ only by rounding
RESULT_S_PER_REQUEST = 1e-4  # reserved for building and checking the result
NEGLIGIBLE = 1e-6  # room for less than this share of a need is reported as none
DIMENSIONS = (CPU, MEMORY, BANDWIDTH, BANDWIDTH)  # of the four resources
GRACE_S = 0.1  # what the final steps get even after an interrupt


def search_run(run: SolverRun, data: ProblemData) -> SolverRun:
    """The part of a run that is for searching. It ends in time to build and check the result."""
    reserved_s = 0.02 * min(run.remaining_s, 10) + RESULT_S_PER_REQUEST * len(data.requests)
    return run.leaving(min(reserved_s, 0.4 * run.remaining_s))


def final_step(run: SolverRun, share: float) -> SolverRun:
    """A run for a step after the search, with a share of the time that is left."""
    step = SolverRun(share * max(run.remaining_s, GRACE_S))
    step.units = run.units
    return step


def result_of(
    solution: Solution, bound: float, run: SolverRun, default_reason: str
) -> PlacementResult:
    """`default_reason` is the method's reason for refusing a request that would still fit."""
    data = solution.data
    objective = solution.objective if abs(solution.objective) > EPSILON else 0.0
    bound = objective if abs(bound - objective) <= EPSILON else bound
    result = PlacementResult(status=status_of(objective, bound), objective=objective, bound=bound)
    reasons = _RefusalReasons(solution, run, default_reason)
    for r, request in enumerate(data.requests):
        client = data.problem.clients[request.client].name
        service = data.services[request.service].name
        if path := solution.paths.get(r):
            names = [client, *(data.servers[server].name for server in path)]
            node, rtt_ms = names[-1], float(f"{data.network.rtt_ms(request.place, path):.12g}")
            lane = PlacedLane(client=client, service=service, node=node, path=names, rtt_ms=rtt_ms)
            result.lanes.append(lane)
        else:
            result.refused.append(Refusal(client=client, service=service, reason=reasons.why(r)))
    for host, s in np.argwhere(solution.lanes.T).tolist():
        result.instances.setdefault(data.servers[host].name, []).append(data.services[s].name)
    return result


class _RefusalReasons:
    """Finds why each refused request is refused. Each reason is true of the final solution."""

    def __init__(self, solution: Solution, run: SolverRun, default_reason: str) -> None:
        self._solution = solution
        self._data = solution.data
        self._run = run
        self._default_reason = default_reason
        self._room = cache(solution.hosts_with_room)
        self._any_room = cache(lambda s: self._room(s).any())
        self._full = cache(self._why_full)
        self._no_host = cache(self._why_no_host)
        self._known: dict[tuple[int, int, int | None], str] = {}

    def why(self, r: int) -> str:
        solution = self._solution
        client, s, place, now = self._data.requests[r]
        if reason := self._no_host(s):
            return reason
        if not solution.client_has_room(r):
            need = self._data.services[s].client_need
            return f"the client's own link has {self._lack(need, solution.client_free[client])}"
        if (place, s, now) not in self._known:
            if self._default_reason == OUT_OF_TIME and self._run.over:
                return OUT_OF_TIME
            self._known[place, s, now] = self._why_not_placed(r)
        return self._known[place, s, now]

    def _why_no_host(self, s: int) -> str | None:
        data, service = self._data, self._data.services[s]
        if data.may_host[s].any():
            return "its max_instances is 0" if service.max_instances == 0 else None
        host = next((server for server in data.servers if server.role == "server"), None)
        if host is None:
            return "no node has the role of server"
        lack = missing_labels(service, host.labels)
        return f"no server has the labels that {service.name} requires: {host.name} {lack}"

    def _why_not_placed(self, r: int) -> str:
        solution, data, network = self._solution, self._data, self._data.network
        _, s, place, now = data.requests[r]
        room, bound_ms = self._room(s), data.bound_ms[s]
        rtt_ms = network.direct_ms(place)
        if not self._any_room(s):  # the usual case under load, and the quickest to tell
            host = int(np.where(data.may_host[s], rtt_ms, np.inf).argmin())
            if data.may_host[s, host] and rtt_ms[host] <= bound_ms:
                return self._full(s, host)
        near = data.may_host[s] & (rtt_ms <= bound_ms)
        pinned = now is not None and solution.moves >= data.max_moves
        if pinned or not near.any() or (self._any_room(s) and not (near & room).any()):
            # Only here can relays change the answer, and searching them takes time.
            if self._run.over and not network.searched(place):
                return OUT_OF_TIME
            rtt_ms = network.fastest_ms(place)
            near = data.may_host[s] & (rtt_ms <= bound_ms)
        if not near.any():
            return self._too_far(s, np.where(data.may_host[s], rtt_ms, np.inf).tolist())
        if not (near & room).any():
            return self._full(s, int(np.where(near, rtt_ms, np.inf).argmin()))
        hosts = near & room
        if now is not None and pinned:
            hosts &= np.arange(len(hosts)) == now
            if not hosts.any():
                name = data.servers[now].name
                return f"it cannot stay on {name}, and max_moves ({data.max_moves}) is used up"
        if not (hosts & data.in_direct_reach(place, s)).any():
            relays = solution.relays_with_room(s)
            if not network.reaches(place, np.flatnonzero(hosts), bound_ms, relays).any():
                return "the relays that would bring it within its SLA have not enough bandwidth"
        return self._default_reason

    def _too_far(self, s: int, rtt_ms: list[float]) -> str:
        data, best_ms = self._data, min(rtt_ms)
        tail = "" if data.problem.routing else " (routing is off)"
        if best_ms == np.inf:
            return f"no path leads to a server that may host it{tail}"
        nearest = data.servers[rtt_ms.index(best_ms)].name
        best = self._run.units.text(best_ms, TIME)
        allowed = self._run.units.text(data.services[s].max_rtt_ms or 0, TIME)
        return (
            f"too far: the best rtt is {best} ms, to {nearest},"
            f" and the SLA allows {allowed} ms{tail}"
        )

    def _lack(self, need: Resources, free: Resources) -> str:
        text = self._run.units.text
        return "not enough " + " or ".join(
            f"{name} (needs {text(needed, of)},"
            f" {text(left if left > NEGLIGIBLE * needed else 0, of)} free)"
            for name, needed, left, of in zip(need._fields, need, free, DIMENSIONS, strict=True)
            if needed > left
        )

    def _why_full(self, s: int, host: int) -> str:
        solution, service = self._solution, self._data.services[s]
        name, running = self._data.servers[host].name, solution.runs(s, host)
        need, free = need_at_host(service, running), Resources(*solution.free[host].tolist())
        lacks = [] if fits(need, free) else [f"{name} has {self._lack(need, free)}"]
        if solution.instances[s] >= self._data.max_instances[s]:
            lacks.append(f"it may start no instance, as max_instances is {service.max_instances}")
        return f"no server in reach has room: {', and '.join(lacks)}"
