"""The best layout and the best bound so far."""

from overlane.solvers.contract import Run, status_of
from overlane.solvers.placement.answer import CRUMB, OUT_OF_TIME, result_of
from overlane.solvers.placement.bounds import pooled_bound, servable
from overlane.solvers.placement.case import Case
from overlane.solvers.placement.layout import Layout
from overlane.solvers.placement.packing import Packer
from overlane.solvers.placement.problem import Placement, PlacementResult
from overlane.solvers.placement.scaling import weights_of


class Search:
    """It starts from a greedy placement, so that there is an answer whenever it is stopped."""

    def __init__(self, problem: Placement, run: Run) -> None:
        self.run = run
        self.case = case = Case(problem)
        self.weights = weights_of(case)
        self.start = self.best = Layout(case)
        self.requests = servable(case, run)
        self.bound = pooled_bound(case, self.requests)
        self.exhausted = False  # the whole model is solved, so nothing more can be learnt
        self.packer = Packer(case, self.requests, run)
        # Topping up, wording the result and checking it all come after the search.
        self._reserve_s = 0.02 * min(run.remaining_s, 5) + 6e-5 * len(case.requests)
        packed = self.start.copy()
        self.packer.pack(packed)
        self.offer(packed)

    @property
    def remaining_s(self) -> float:
        return max(0.0, self.run.remaining_s - self._reserve_s)

    @property
    def proved(self) -> bool:
        objective = self.best.objective
        return self.bound - objective <= CRUMB or status_of(objective, self.bound) == "optimal"

    @property
    def done(self) -> bool:
        return self.exhausted or not self.remaining_s or (self.proved and not self.best.moves)

    def offer(self, layout: Layout | None, *, on_ties: bool = False) -> bool:
        """Keeps a layout if it is better, and says whether it was."""
        if layout is None or not layout.beats(self.best, on_ties=on_ties):
            return False
        better = layout.beats(self.best)
        self.best = layout
        self.run.progress(layout.objective, self.bound)
        return better

    def tighten(self, bound: float) -> None:
        self.bound = min(self.bound, bound)
        self.run.progress(self.best.objective, self.bound)

    def result(self) -> PlacementResult:
        reason = OUT_OF_TIME
        if self.packer.top_up(self.best):
            reason = (
                "it is not worth the servers that it would take into use, at alpha "
                f"{self.case.problem.alpha:g}; a higher alpha or priority would serve it"
            )
        return result_of(self.best, self.bound, self.run, reason)
