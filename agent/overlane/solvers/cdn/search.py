"""The state that every method improves: the best plan so far, and a bound on all plans."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from overlane.solvers.cdn.master import Master
from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.recourse import Evaluation, Recourse
from overlane.solvers.kind import OPTIMAL_GAP, Mask, OutOfTimeError, SolverRun, Status


class Search:
    """Owns the incumbent plan, which at first is every site: if that falls short, all do."""

    def __init__(self, network: Network, run: SolverRun) -> None:
        run.raise_if_over()
        self.network, self.run = network, run
        self.recourse = Recourse(network)
        self.plan: Mask = np.ones(network.physical, bool)
        started_at = time.monotonic()
        self.best = self.recourse.evaluate(self.plan, run)
        self.evaluation_s = time.monotonic() - started_at
        # With no site to choose there is no other plan.
        self.bound = 0.0 if network.physical else self.best.cost

    @property
    def gap(self) -> float:
        """Relative however small the cost, as it is beside many prohibitive ones."""
        return 1 - self.bound / self.best.cost if self.best.cost else 0.0

    @property
    def proved(self) -> bool:
        return self.gap <= OPTIMAL_GAP

    @property
    def status(self) -> Status:
        return "optimal" if self.proved else "feasible"

    def try_plan(
        self, plan: Mask, master: Master | None = None, run: SolverRun | None = None
    ) -> Evaluation:
        """Evaluates a plan, gives the master its cuts, and keeps the plan if it is the best."""
        evaluation = self.recourse.evaluate(plan, run or self.run)
        if master:
            master.add_cuts(plan, evaluation)
        if evaluation.feasible and evaluation.cost < self.best.cost:
            self.keep(plan, evaluation)
        return evaluation

    def keep(self, plan: Mask, evaluation: Evaluation) -> None:
        self.plan, self.best = plan.copy(), evaluation
        self.raise_bound(self.bound)

    def raise_bound(self, bound: float) -> None:
        self.bound = min(max(self.bound, bound), self.best.cost)
        self.run.progress(self.best.cost, self.bound)


Method = Callable[[Search], None]


def search_with(
    method: Method, network: Network, run: SolverRun, leaving_s: float = 0.0
) -> Search | None:
    """Runs a method until it ends or `leaving_s` is left. None if no plan could be evaluated."""
    search = None
    with suppress(OutOfTimeError):
        search = Search(network, run)
        search.run = run.leaving(leaving_s)
        if search.best.feasible and not search.proved:
            method(search)
    return search
