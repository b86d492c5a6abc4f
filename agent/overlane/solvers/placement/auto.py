"""The default method: greedy starts, linear relaxations, then local search and the ILP in turn."""

from overlane.solvers.kind import SolverRun
from overlane.solvers.placement.consolidation import consolidate
from overlane.solvers.placement.heuristics import place_by_gsp, place_by_osp
from overlane.solvers.placement.ilp import Efforts, ilp_fits, solve_ilp
from overlane.solvers.placement.ordering import in_content_order
from overlane.solvers.placement.problem import Placement, PlacementResult
from overlane.solvers.placement.search import Search
from overlane.solvers.placement.solution import Solution

SMALL_ILP_VARIABLES = 300  # up to here the ILP alone is quickest
# A step gets at most this much work for each second that is left, so that it can finish.
LP_EDGES_PER_S = 1000
ILP_VARIABLES_PER_S = 500
REPLAN_VARIABLES_PER_S = 1500  # today's lanes are a good start, and max_moves prunes


@in_content_order
def auto(problem: Placement, run: SolverRun) -> PlacementResult:
    search = Search(problem, run, first=place_by_osp)
    search.try_greedy(place_by_gsp)
    for step in (
        _consolidate_kept_lanes,
        _run_ilp_if_small,
        _run_relaxations,
        _run_ilp_if_replanning,
        _alternate_lns_and_ilp,
    ):
        if not search.done:
            step(search)
    return search.result()


def _ilp_can_finish(search: Search) -> bool:
    return ilp_fits(search, ILP_VARIABLES_PER_S * search.run.remaining_s)


def _consolidate_kept_lanes(search: Search, solution: Solution | None = None) -> None:
    if search.start.kept:
        search.offer(consolidate(solution or search.best, search.run.share(1 / 4)))


def _run_ilp_if_small(search: Search) -> None:
    if ilp_fits(search, SMALL_ILP_VARIABLES):
        solve_ilp(search, search.run.remaining_s * 0.45, {"lean": 1})


def _run_ilp_if_replanning(search: Search) -> None:
    if search.start.kept and ilp_fits(search, REPLAN_VARIABLES_PER_S * search.run.remaining_s):
        solve_ilp(search, search.run.remaining_s / 2)


def _run_relaxations(search: Search) -> None:
    """Linear programs, for a tighter bound and for better starting solutions."""
    # Imported late, because OR-Tools is slow to load.
    from overlane.solvers.placement.column_generation import solve_by_patterns
    from overlane.solvers.placement.relaxation import coverage_of, linear_bound

    if not search.requests or not search.data.gain.any():
        return
    if (coverage := coverage_of(search)) is None:
        return
    if not search.start.kept:
        share = 1 / 8 if _ilp_can_finish(search) else 1 / 3
        search.offer(solve_by_patterns(search, coverage, share * search.run.remaining_s))
    for edges in (0, int(LP_EDGES_PER_S * search.run.remaining_s)):
        if search.done:
            return
        bound, use = linear_bound(search, coverage, edges, search.run.remaining_s / 5)
        search.tighten(bound)
        if use is not None and use.min() < 1 and not search.done:
            solution = consolidate(search.start, search.run.share(1 / 4), use)
            search.packer.pack(solution, search.run, lp_use=use)
            search.offer(solution)
            _consolidate_kept_lanes(search, solution)


def _alternate_lns_and_ilp(search: Search) -> None:
    """Local search until it stalls, then the whole model, and so on while time lasts."""
    from overlane.solvers.placement.lns import LargeNeighbourhoodSearch  # loads OR-Tools

    lns = LargeNeighbourhoodSearch(search)
    stall_limit = 10 + len(search.data.servers)
    # One long search proves more than several short ones. A small model has had its lean one.
    efforts: Efforts = {"full": 1} if ilp_fits(search, SMALL_ILP_VARIABLES) else {"lean": 1}
    while not search.done:
        fits = _ilp_can_finish(search)
        lns.improve(stall_limit, search.run.remaining_s / (4 if fits else 1))
        if fits and not search.done:
            solve_ilp(search, search.run.remaining_s * 0.65, efforts)
            efforts = {"full": 1}
        elif search.proved:
            return
        stall_limit *= 4
