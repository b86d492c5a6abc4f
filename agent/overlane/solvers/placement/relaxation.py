"""Bounds from linear programs (LPs), for problems too large for the ILP."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import Floats, Indices, Mask
from overlane.solvers.placement.bounds import count_by_service, fewest_hosts
from overlane.solvers.placement.data import ProblemData
from overlane.solvers.placement.search import Search

SAFETY = 1e-6  # added to bounds, so that the solvers' tolerances cannot make them false
MAX_COVERAGE_CELLS = 200_000_000  # groups × servers, at one byte each


@dataclass(frozen=True)
class Coverage:
    """Says which servers reach which demand, in groups of one service and the same reach."""

    service: Indices  # by group
    count: Floats  # by group
    reach: Mask  # by group and server
    most_lanes: Floats  # by service and server: what fits, and has clients in reach


def coverage_of(search: Search) -> Coverage | None:
    """None if it would take more than a third of the time, or too much memory."""
    data, step = search.data, search.run.share(1 / 3)
    requests = (data.requests[r] for r in search.requests)
    request_types = Counter((request.place, request.service) for request in requests)
    groups: Counter[tuple[int, bytes]] = Counter()
    for (place, s), count in request_types.items():
        if step.over or len(groups) * len(data.servers) > MAX_COVERAGE_CELLS:
            return None
        groups[s, data.in_reach(place, s).tobytes()] += count
    reach = np.frombuffer(b"".join(mask for _, mask in groups), bool).reshape(len(groups), -1)
    near = np.zeros(data.most_lanes.shape)
    for ((s, _), count), mask in zip(groups.items(), reach, strict=True):
        near[s] += count * mask
    return Coverage(
        service=np.array([s for s, _ in groups], np.intp),
        count=np.array(list(groups.values()), float),
        reach=reach,
        most_lanes=np.minimum(data.most_lanes, near),
    )


def server_classes(*traits: Floats | Mask) -> list[Indices]:
    """The servers that are identical, given arrays with a row for each server."""
    members: dict[bytes, list[int]] = {}
    for server, rows in enumerate(zip(*traits, strict=True)):
        members.setdefault(b"".join(row.tobytes() for row in rows), []).append(server)
    return [np.array(servers, np.intp) for servers in members.values()]


def linear_bound(
    search: Search, coverage: Coverage, edges: int, time_limit_s: float
) -> tuple[float, Floats | None]:
    """The ILP's linear relaxation, with relays for free and identical servers merged.

    The groups with the fewest servers in reach are kept apart, up to so many `edges` in all. The
    rest are merged by service, and may go wherever one of them could. Beside the bound comes how
    far the solution uses each server, from 0 to 1.
    """
    data = search.data
    service, count, reach = _merged_groups(coverage, edges)
    at_home = _at_home(search)
    classes = server_classes(data.limits, coverage.most_lanes.T, reach.T, at_home.T)
    first = np.array([members[0] for members in classes])
    scale = data.gain.max()
    program = Program(maximize=True)
    sizes = [len(members) for members in classes]
    used = program.variables(len(classes), cost=-data.server_cost / scale, upper=sizes)
    s, c = np.nonzero(coverage.most_lanes[:, first])
    lanes = program.variables(len(s), cost=data.gain[s] / scale)
    runs = program.variables(len(s))
    _add_capacity_rows(program, data, coverage, s, first[c], lanes, runs, used[c])
    program.add(program.rows(len(data.services), upper=data.max_instances)[s], runs)
    if at_home.any():
        _add_replanning_rows(program, search, s, at_home[s, first[c]], lanes, runs)
        hosts_today = used[at_home[:, first].any(axis=0)]
        program.add(program.rows((), lower=fewest_hosts(search.start)), hosts_today)

    pair = np.zeros((len(data.services), len(classes)), np.intp)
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
    solved = program.solve(search.run.within(time_limit_s))
    if solved.status != "optimal":
        return np.inf, None
    use = np.zeros(len(data.servers))
    for members, total in zip(classes, solved.values[used], strict=True):
        use[members] = np.clip(total - np.arange(len(members)), 0, 1)
    return float((solved.objective + SAFETY * (1 + abs(solved.objective))) * scale), use


def best_pattern(
    search: Search, coverage: Coverage, server: int, profit: Floats, time_limit_s: float
) -> tuple[float, Floats]:
    """Exact pricing: a bound on the profit of one server's patterns, and the best one found."""
    pattern = np.zeros(len(profit))
    s = np.flatnonzero((profit > 0) & (coverage.most_lanes[:, server] > 0))
    if not len(s):
        return 0.0, pattern
    program = Program(maximize=True)
    lanes = program.variables(len(s), cost=profit[s], integer=True)
    runs, used = program.binaries(len(s)), program.variables(1, lower=1, upper=1)
    at = np.full(len(s), server)
    _add_capacity_rows(program, search.data, coverage, s, at, lanes, runs, used.repeat(len(s)))
    solved = program.solve(search.run.within(time_limit_s))
    if not solved.found:
        return np.inf, pattern
    pattern[s] = solved.values[lanes]
    return solved.bound * (1 + SAFETY) + SAFETY, pattern


def _add_capacity_rows(
    program: Program,
    data: ProblemData,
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
    for need, variables in ((data.lane_need, lanes), (data.instance_need, runs)):
        share = need[s] / np.where(need[s] > 0, data.limits[server], 1)
        program.add(rows[which], variables[:, None], np.where(share > 1e-8, share, 0))


def _at_home(search: Search) -> Floats:
    """By service and server, the requests that it could serve with no move."""
    data = search.data
    at_home = np.zeros(data.may_host.shape)
    requests = (data.requests[r] for r in search.requests)
    for (s, place, now), count in Counter(request[1:] for request in requests).items():
        if now is not None and data.in_reach(place, s)[now]:
            at_home[s, now] += count
    return at_home


def _add_replanning_rows(
    program: Program, search: Search, s: Indices, at_home: Floats, lanes: Indices, runs: Indices
) -> None:
    """Kept lanes are served, and each lane is new, stays on its host, or is one of `max_moves`."""
    data = search.data
    program.add(program.rows(len(data.services), lower=search.start.lanes.sum(axis=1))[s], lanes)
    if data.max_moves < np.inf:
        stay = program.variables(len(s))
        program.constrain((stay, 1), (lanes, -1), upper=0)
        program.constrain((stay, 1), (runs, -at_home), upper=0)
        new = count_by_service(data, [r for r in search.requests if data.requests[r].now is None])
        moved = program.variables(len(data.services))
        arrivals = program.constrain((moved, -1), upper=new)
        program.add(arrivals[s], lanes)
        program.add(arrivals[s], stay, -1)
        program.add(program.rows((), upper=data.max_moves), moved)


def _merged_groups(coverage: Coverage, edges: int) -> tuple[Indices, Floats, Mask]:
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
