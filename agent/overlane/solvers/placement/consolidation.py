"""Empties whole servers onto others, which single moves and small neighbourhoods seldom do."""

from collections import defaultdict

import numpy as np

from overlane.solvers.kind import Floats, Mask, SolverRun
from overlane.solvers.placement.network import Path
from overlane.solvers.placement.solution import Solution

UNUSED = 0.5  # a server that the linear program uses less than this should be emptied


def consolidate(solution: Solution, run: SolverRun, lp_use: Floats | None = None) -> Solution:
    """Empties each server whose lanes fit elsewhere, those with the fewest lanes first.

    With `lp_use` it empties only the servers that the linear program leaves out, and may open those
    that it uses. The result can then be worse than the start.
    """
    if lp_use is None:
        order = np.argsort(solution.carried, kind="stable")
    else:
        order = np.lexsort((solution.carried, lp_use.round(6)))
        order = order[lp_use[order] < UNUSED]
    may_open = np.zeros(len(solution.carried), bool) if lp_use is None else lp_use >= UNUSED
    through: dict[int, set[int]] = defaultdict(set)  # by server: requests that use it, or did
    for r, path in solution.paths.items():
        for server in path:
            through[server].add(r)
    solution = solution.copy()
    for server in order.tolist():
        if run.over:
            break
        lanes = [r for r in sorted(through[server]) if server in solution.paths[r]]
        if lanes and _move_all(solution, server, lanes, may_open):
            for r in lanes:
                for other in solution.paths[r]:
                    through[other].add(r)
    return solution


def _move_all(solution: Solution, server: int, lanes: list[int], may_open: Mask) -> bool:
    """Takes all these lanes off the server, or else changes nothing."""
    requests = solution.data.requests
    at_home = sum(requests[r].now == server == solution.paths[r][-1] for r in lanes)
    if solution.moves + at_home > solution.data.max_moves:
        return False
    before = {r: solution.remove(r) for r in lanes}
    allowed = may_open | (solution.carried > 0)
    allowed[server] = False
    # Lanes of one service from one place go together, so that few instances start.
    for r in sorted(lanes, key=lambda r: (requests[r].service, requests[r].place)):
        if (path := _other_path(solution, r, allowed, may_open)) is None:
            break
        solution.add(r, path)
    else:
        return True
    for r in lanes:
        if r in solution.paths:
            solution.remove(r)
    for r, path in before.items():
        solution.add(r, path)
    return False


def _other_path(solution: Solution, r: int, allowed: Mask, may_open: Mask) -> Path | None:
    """Best is today's host, then one that will stay, then a running instance, then a full host."""
    data = solution.data
    _, s, place, now = data.requests[r]
    room = allowed & solution.hosts_with_room(s)
    if now is not None and solution.moves >= data.max_moves:
        room &= np.arange(len(room)) == now
    direct = room & data.in_direct_reach(place, s)
    hosts = np.flatnonzero(direct if direct.any() else room & data.in_reach(place, s))
    ranks = (solution.carried[hosts], solution.lanes[s, hosts] > 0, may_open[hosts], hosts == now)
    for host in hosts[np.lexsort(ranks)[::-1]].tolist():
        relays = allowed if direct[host] else allowed & solution.relays_with_room(s)
        if path := data.network.route(place, host, data.bound_ms[s], relays):
            return path
    return None
