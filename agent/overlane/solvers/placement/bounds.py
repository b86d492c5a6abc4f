"""Upper bounds on the objective that need no solver."""

import math
from functools import cache

import numpy as np

from overlane.solvers.kind import Floats, Indices, SolverRun
from overlane.solvers.placement.data import ProblemData
from overlane.solvers.placement.scaling import integer_objective
from overlane.solvers.placement.solution import Solution


def servable(data: ProblemData, run: SolverRun) -> list[int]:
    """The requests that could be served alone. Once time is up, the rest are assumed to be."""

    @cache
    def nearest_ms(sites: bytes) -> Floats:
        where = np.frombuffer(sites, bool)
        rtt_ms: Floats = data.network.link_ms.min(axis=1, where=where, initial=np.inf)
        return rtt_ms

    @cache
    def has_host(place: int, s: int) -> bool:
        if nearest_ms(hosts[s])[place] <= data.bound_ms[s]:
            return True
        return any(hosts[s]) and bool(data.in_reach(place, s).any())

    hosts = [data.network.sites_of(servers).tobytes() for servers in data.can_host]
    return [
        r
        for r, request in enumerate(data.requests)
        if data.affordable(request) and (run.over or has_host(request.place, request.service))
    ]


def count_by_service(data: ProblemData, requests: list[int]) -> Floats:
    services = np.array([data.requests[r].service for r in requests], np.intp)
    return np.bincount(services, minlength=len(data.services)).astype(float)


def moves_to_empty(start: Solution) -> Indices:
    """Item k is the fewest moves that empty k hosts, since a kept lane is never dropped."""
    hosted = np.array(start.hosted, np.intp)
    return np.append(0, np.sort(hosted[hosted > 0]).cumsum())


def fewest_hosts(start: Solution) -> int:
    """How many of the kept lanes' hosts stay in use, however `max_moves` is spent."""
    return int(np.count_nonzero(moves_to_empty(start) > start.data.max_moves))


def fewest_moves(start: Solution, most_earned: float, objective: float) -> int:
    """What any placement this good must move, given the most that lanes can earn."""
    if not (server_cost := start.data.server_cost):
        return 0
    moves = moves_to_empty(start)
    most_servers = math.floor((most_earned - objective) / server_cost + 1e-6)
    return int(moves[np.clip(len(moves) - 1 - most_servers, 0, len(moves) - 1)])


def pooled_bound(start: Solution, requests: list[int]) -> float:
    """The best over m of what the m largest hosts could earn as one machine, less their cost.

    For each resource alone that is a fractional knapsack, and the scarcest resource decides.
    `start` holds only the kept lanes, whose hosts set the least m.
    """
    data = start.data
    hosts = data.can_host.any(axis=0)
    if not hosts.any():
        return 0.0
    count = np.minimum(count_by_service(data, requests), data.most_lanes.sum(axis=1))
    earned = np.full(np.count_nonzero(hosts), data.gain @ count)
    for need, limits in zip(data.lane_need.T, data.limits[hosts].T, strict=True):
        spends = (need > 0) & (count > 0)
        with np.errstate(over="ignore"):
            order = np.flatnonzero(spends)[np.argsort(-data.gain[spends] / need[spends])]
        spent = np.cumsum([0, *(need * count)[order]])
        value = np.cumsum([(data.gain * count)[~spends].sum(), *(data.gain * count)[order]])
        pooled = np.minimum(np.cumsum(np.sort(limits)[::-1]), spent[-1])
        earned = np.minimum(earned, np.interp(pooled, spent, value))
    earned = integer_objective(data, count).round_down(earned)
    values = np.append(0, earned) - data.server_cost * np.arange(len(earned) + 1)
    return float(values[fewest_hosts(start) :].max())
