"""Bounds from linear programs, for problems too large for the integer one."""

import numpy as np

from overlane.policy.selection import TOLERANCE
from overlane.solvers.engine.linear import Program
from overlane.solvers.placement.case import Case
from overlane.solvers.placement.coverage import Coverage, classes_of
from overlane.solvers.placement.network import Floats, Indices, Mask
from overlane.solvers.placement.search import Search

SAFETY = 1e-6  # above the solvers' tolerances


def linear_bound(
    search: Search, coverage: Coverage, edges: int, time_limit_s: float
) -> tuple[float, Floats | None]:
    """The ILP's linear relaxation, with relays for free and like servers merged.

    The groups with the fewest servers in reach are kept apart, up to so many `edges` in all. The
    rest are merged by service, and may go wherever one of them could. Beside the bound comes how
    far the solution uses each server, from 0 to 1.
    """
    case = search.case
    service, count, reach = _merged(coverage, edges)
    classes = classes_of(case.limits, coverage.most_lanes.T, reach.T)
    first = np.array([members[0] for members in classes])
    scale = case.gain.max()
    program = Program(maximize=True)
    used = program.variables(
        len(classes), cost=-case.server_cost / scale, upper=[len(members) for members in classes]
    )
    s, c = np.nonzero(coverage.most_lanes[:, first])
    lanes = program.variables(len(s), cost=case.gain[s] / scale)
    runs = program.variables(len(s))
    _fit_servers(program, case, coverage, s, first[c], lanes, runs, used[c])
    program.add(program.rows(len(case.services), upper=case.max_instances)[s], runs)

    pair = np.zeros((len(case.services), len(classes)), np.intp)
    pair[s, c] = np.arange(len(s))
    group, target = np.nonzero(reach[:, first])
    to = pair[service[group], target]
    sent = program.variables(len(group))
    program.add(program.rows(len(count), upper=count)[group], sent)
    supplied = program.rows(len(s), upper=0)
    program.add(supplied, lanes)
    program.add(supplied[to], sent, -1)
    few = count[group] < coverage.most_lanes[s, first[c]][to]  # else the row above says as much
    program.constrain((sent[few], 1), (runs[to[few]], -count[group[few]]), upper=0)
    solution = program.solve(search.run, time_limit_s=time_limit_s)
    if solution.status != "optimal":
        return np.inf, None
    use = np.zeros(len(case.servers))
    for members, total in zip(classes, solution.values[used], strict=True):
        use[members] = np.clip(total - np.arange(len(members)), 0, 1)
    return float((solution.objective + SAFETY * (1 + solution.objective)) * scale), use


def best_load(
    search: Search, coverage: Coverage, server: int, worth: Floats, time_limit_s: float
) -> tuple[float, Floats]:
    """A bound on the worth of the lanes that one server can hold, and the best mix found."""
    mix = np.zeros(len(worth))
    s = np.flatnonzero((worth > 0) & (coverage.most_lanes[:, server] > 0))
    if not len(s):
        return 0.0, mix
    program = Program(maximize=True)
    lanes = program.variables(len(s), cost=worth[s], integer=True)
    runs, used = program.binaries(len(s)), program.variables(1, lower=1, upper=1)
    at = np.full(len(s), server)
    _fit_servers(program, search.case, coverage, s, at, lanes, runs, used.repeat(len(s)))
    solution = program.solve(search.run, time_limit_s=time_limit_s)
    if not solution.found:
        return np.inf, mix
    mix[s] = solution.values[lanes]
    return solution.bound * (1 + SAFETY) + SAFETY, mix


def _fit_servers(
    program: Program,
    case: Case,
    coverage: Coverage,
    s: Indices,
    server: Indices,
    lanes: Indices,
    runs: Indices,
    used: Indices,
) -> None:
    """Equations 3 to 11 for pairs of a service and a server. Each array has an item a pair."""
    program.constrain((lanes, 1), (runs, -coverage.most_lanes[s, server]), upper=0)
    program.constrain((runs, 1), (used, -1), upper=0)
    distinct, which = np.unique(used, return_inverse=True)
    rows = program.rows((len(distinct), 4), upper=0)
    program.add(rows, distinct[:, None], -1)
    for need, variables in ((case.lane_need, lanes), (case.instance_need, runs)):
        share = need[s] / (case.limits[server] + TOLERANCE)
        program.add(rows[which], variables[:, None], np.where(share > 1e-8, share, 0))


def _merged(coverage: Coverage, edges: int) -> tuple[Indices, Floats, Mask]:
    degree = coverage.reach.sum(axis=1)
    order = np.argsort(degree, kind="stable")
    apart = np.zeros(len(degree), bool)
    apart[order] = np.cumsum(degree[order]) <= edges
    services = np.unique(coverage.service[~apart])
    rest = [~apart & (coverage.service == s) for s in services]
    return (
        np.append(coverage.service[apart], services),
        np.append(coverage.count[apart], [coverage.count[groups].sum() for groups in rest]),
        np.vstack([coverage.reach[apart], *(coverage.reach[g].any(axis=0) for g in rest)]),
    )
