"""The best that we can do in the time: greedy starts, local search, and the ILP where it fits."""

from overlane.solvers.contract import Run
from overlane.solvers.placement.greedy import place_by_gsp, place_by_osp
from overlane.solvers.placement.ilp import CHOICES_PER_S, size_of, solve_whole
from overlane.solvers.placement.problem import Placement, PlacementResult
from overlane.solvers.placement.search import Search

TINY = 300  # variables: the ILP alone is quickest
GSP_PAIRS_PER_S = 200_000  # of a request and a server, in a small share of the time


def auto(problem: Placement, run: Run) -> PlacementResult:
    search = Search(problem, run)
    size = size_of(search)
    for place in (place_by_osp, place_by_gsp):
        affordable = place is place_by_osp or size < GSP_PAIRS_PER_S * search.remaining_s
        if affordable and not search.done:
            layout = search.start.copy()
            place(layout, run)
            search.offer(layout)
    if not search.done and size <= TINY:
        solve_whole(search, search.remaining_s / 2)
    if not search.done:
        _alternate(search, size)
    return search.result()


def _alternate(search: Search, size: int) -> None:
    """Local search until it stalls, then the whole model, and so on while time lasts."""
    from overlane.solvers.placement.neighbourhoods import Neighbourhoods  # loads OR-Tools

    neighbourhoods = Neighbourhoods(search)
    patience = len(search.case.servers)
    while not search.done:
        fits = size <= CHOICES_PER_S * search.remaining_s / 2
        neighbourhoods.improve(patience, search.remaining_s / (3 if fits else 1))
        if fits and not search.done:
            solve_whole(search, search.remaining_s * 0.75)
        elif search.proved:
            return
        patience *= 4
