"""The paper's two heuristics, with the routing of its section 6.2.

They are greedy service placement (GSP) and overlay-subset service placement (OSP).
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from overlane.policy.selection import rank
from overlane.solvers.kind import Mask, SolverRun
from overlane.solvers.placement.bounds import pooled_bound, servable
from overlane.solvers.placement.data import ProblemData
from overlane.solvers.placement.ordering import in_content_order
from overlane.solvers.placement.problem import Placement, PlacementResult
from overlane.solvers.placement.result import OUT_OF_TIME, final_step, result_of, search_run
from overlane.solvers.placement.solution import Solution


@in_content_order
def gsp(problem: Placement, run: SolverRun) -> PlacementResult:
    """GSP refuses a request that would still fit only when time runs out."""
    return _result_by(problem, run, place_by_gsp, OUT_OF_TIME)


def place_by_gsp(solution: Solution, run: SolverRun) -> None:
    """Algorithm 1."""
    data = solution.data
    for s in data.services_by_weighted_demand():
        waiting = [r for r in data.of_service[s] if r not in solution.paths]
        waiting = [r for r in waiting if solution.client_has_room(r)]
        candidates = _candidates(solution, s, waiting, run)
        if run.over:
            return
        popularity = np.array(solution.hosted) + candidates.sum(axis=0)
        order = np.argsort(candidates.sum(axis=1), kind="stable")  # fewest candidates first
        unserved = np.ones(len(waiting), bool)
        for host in np.argsort(-popularity, kind="stable").tolist():
            if not unserved.any():
                break
            for i in order[(candidates[:, host] & unserved)[order]]:
                if run.over:
                    return
                if not solution.has_room(s, host):
                    break
                r = waiting[i]
                if solution.may_move(r, host) and (path := solution.route(r, host)):
                    solution.add(r, path)
                    unserved[i] = False


def _candidates(solution: Solution, s: int, waiting: list[int], run: SolverRun) -> Mask:
    """Lines 14 to 22: by request and server, whether there is room and a path."""
    data, network = solution.data, solution.data.network
    hosts, relays = np.flatnonzero(solution.hosts_with_room(s)), solution.relays_with_room(s)
    reached = cache(lambda place: hosts[network.reaches(place, hosts, data.bound_ms[s], relays)])
    candidates = np.zeros((len(waiting), len(data.servers)), bool)
    for i, r in enumerate(waiting):
        if run.over:
            break
        candidates[i, reached(data.requests[r].place)] = True
    return candidates


@in_content_order
def osp(problem: Placement, run: SolverRun) -> PlacementResult:
    reason = f"a farther server has room, but osp tries only the nearest {problem.nearest}"
    return _result_by(problem, run, place_by_osp, reason)


def place_by_osp(solution: Solution, run: SolverRun) -> None:
    """Algorithm 2. A server counts among the nearest even if it may not host the service."""
    data = solution.data
    servers = np.flatnonzero([server.role == "server" for server in data.servers])
    nearest_to = cache(lambda place: data.network.nearest(place, servers, data.problem.nearest))
    for s in data.services_by_weighted_demand():
        running = set(np.flatnonzero(solution.lanes[s]).tolist())
        full: set[int] = set()  # room only shrinks, so these need no second look
        for r in data.of_service[s]:
            if run.over:
                return
            if r in solution.paths or not solution.client_has_room(r):
                continue
            nearest = [o for o in nearest_to(data.requests[r].place) if o not in full]
            for host in rank(nearest, running.__contains__, solution.hosted.__getitem__):
                if not solution.has_room(s, host):
                    full.add(host)
                elif solution.may_move(r, host) and (path := solution.route(r, host)):
                    solution.add(r, path)
                    running.add(host)
                    break


def _result_by(
    problem: Placement, run: SolverRun, place: Callable[[Solution, SolverRun], None], reason: str
) -> PlacementResult:
    """Runs GSP or OSP, and gives its solution the pooled bound."""
    start = Solution(data := ProblemData(problem))
    place(solution := start.copy(), searching := search_run(run, data))
    reason = OUT_OF_TIME if searching.over else reason
    bound = pooled_bound(start, servable(data, searching))
    return result_of(solution, bound, final_step(run, 0.6), reason)
