"""The `ilp` method: chooses the hosts and paths of the exact model, as many as time allows."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from overlane.solvers.kind import SolverRun
from overlane.solvers.placement.network import Path, minimal_paths
from overlane.solvers.placement.ordering import in_content_order
from overlane.solvers.placement.problem import Placement, PlacementResult
from overlane.solvers.placement.result import EPSILON
from overlane.solvers.placement.search import Search

if TYPE_CHECKING:
    from overlane.solvers.engine.sat import Effort

SPARE_PATHS = 0.5  # for each host, beyond its first; with more, a smaller model is tried first
CHOICES_PER_S = 3000  # so that building and presolving leave time to search
MAX_CHOICES = 300_000  # caps the model's memory, however long the time limit is

RequestType = tuple[int, int]  # a place and a service: such requests have the same paths
Paths = dict[RequestType, tuple[Path, ...]]
Efforts = Mapping["Effort", float]  # in turn, each with its share of the time left

EVERY_EFFORT: Efforts = {"lean": 0.4, "full": 1.0}


@in_content_order
def ilp(problem: Placement, run: SolverRun) -> PlacementResult:
    search = Search(problem, run)
    if not search.done:
        solve_ilp(search, search.run.remaining_s)
    return search.result()


def ilp_fits(search: Search, variables: float) -> bool:
    """Whether the model has at most so many variables, before relays multiply them."""
    for (place, s), groups in _group_counts(search).items():
        variables -= groups * np.count_nonzero(search.data.in_reach(place, s))
        if variables < 0 or search.run.over:
            return False
    return True


def solve_ilp(search: Search, time_limit_s: float, efforts: Efforts = EVERY_EFFORT) -> None:
    """Exactly. If paths are many, first with relays free of charge, which often settles it.

    A model with hosts or paths cut, for lack of time, improves the solution but not the bound.
    """
    step = search.run.within(time_limit_s)
    budget = min(MAX_CHOICES, max(5000, int(CHOICES_PER_S * time_limit_s)))
    data, group_counts = search.data, _group_counts(search)
    keep = None if ilp_fits(search, budget) else max(1, budget // sum(group_counts.values()))
    hosts: dict[RequestType, list[int]] = {}
    all_hosts = True
    for place, s in group_counts:
        if step.over:
            return
        reach = np.flatnonzero(data.in_reach(place, s))
        if keep and len(reach) > keep:
            reach = reach[np.argsort(data.network.fastest_ms(place)[reach])[:keep]]
            all_hosts = False
        hosts[place, s] = reach.tolist()

    paths: Paths
    if (few := _paths_if_few(search, hosts, step)) is not None:
        search.solved_exactly = _solve(search, few, step, efforts, all_hosts) and all_hosts
        return
    if all_hosts:
        paths = {key: tuple((host,) for host in each) for key, each in hosts.items()}
        _solve(search, paths, step.share(0.3), efforts, is_relaxation=True)
        if search.done:
            return

    paths, all_paths = {}, all_hosts
    waiting = sum(group_counts.values())
    for key, each in hosts.items():
        found: list[Path] = []
        limit = max(1, 4 * (budget // waiting) // max(len(each), 1))
        for some, complete in _paths_to(search, key, each, limit):
            if step.over:
                return
            found += some
            all_paths &= complete
        paths[key] = tuple(found)
        budget -= len(found) * group_counts[key]
        waiting -= group_counts[key]
    proved = _solve(search, paths, step, efforts, all_paths)
    search.solved_exactly = proved and all_paths


def _group_counts(search: Search) -> Counter[RequestType]:
    """For each type, into how many groups its requests fall that the model can count together."""
    data = search.data
    groups = dict.fromkeys(
        (place, s, now, client if client in data.client_limits else None)
        for client, s, place, now in map(data.requests.__getitem__, search.requests)
    )
    return Counter((place, s) for place, s, _, _ in groups)


def _paths_if_few(
    search: Search, hosts: dict[RequestType, list[int]], step: SolverRun
) -> Paths | None:
    """Every path to these hosts, unless that is far more than one for each."""
    spare = int(SPARE_PATHS * sum(map(len, hosts.values())))
    paths: Paths = {}
    for key, each in hosts.items():
        found: list[Path] = []
        for some, complete in _paths_to(search, key, each, spare + 1):
            found += some
            spare -= len(some) - 1
            if step.over or spare < 0 or not complete:
                return None
        paths[key] = tuple(found)
    return paths


def _paths_to(
    search: Search, key: RequestType, hosts: list[int], limit: int
) -> Iterator[tuple[list[Path], bool]]:
    data, (place, s) = search.data, key
    relays = data.network.relays & (data.limits >= data.relay_need[s]).all(axis=1)
    for host in hosts:
        yield minimal_paths(data.network, place, host, data.bound_ms[s], relays, limit)


def _solve(
    search: Search, paths: Paths, step: SolverRun, efforts: Efforts, is_relaxation: bool
) -> bool:
    # Imported late, because OR-Tools is slow to load.
    from overlane.solvers.placement.ilp_model import solve_model

    choices = {}
    for r in search.requests:
        _, s, place, _ = search.data.requests[r]
        choices[r] = paths[place, s]
        # The best solution so far must remain possible, whatever was cut.
        if not is_relaxation and (path := search.best.paths.get(r)) and path not in choices[r]:
            choices[r] += (path,)
    for effort, share in efforts.items():
        outcome = solve_model(search, choices, share * step.remaining_s, effort, is_relaxation)
        search.offer(outcome.solution)
        if is_relaxation:
            search.tighten(outcome.bound)
        if outcome.proved or outcome.value >= search.bound - EPSILON or search.done:
            break
    return outcome.proved
