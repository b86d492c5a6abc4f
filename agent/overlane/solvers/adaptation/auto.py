"""The default method: the best of `mdpd`, `mdp` and a dimensioning search, after local search."""

from contextlib import suppress
from dataclasses import replace

from overlane.solvers.adaptation.capacity_adaptation import CapacityAdapter
from overlane.solvers.adaptation.confirmation import Confirmation, simulation_length
from overlane.solvers.adaptation.evaluator import (
    MAX_STATES,
    QUICK_STATES,
    Evaluator,
    Outcome,
    all_exact,
    has_exact_model,
)
from overlane.solvers.adaptation.local_search import LocalSearch
from overlane.solvers.adaptation.markov_chain import IntractableError
from overlane.solvers.adaptation.mdp import adapt_exactly, best_of, mdpd
from overlane.solvers.adaptation.problem import Adaptation
from overlane.solvers.adaptation.result import Answer
from overlane.solvers.adaptation.reward_adaptation import base_rewards
from overlane.solvers.kind import OutOfTimeError, SolverRun
from overlane.solvers.teletraffic.network import Array, Network
from overlane.solvers.teletraffic.sizing import NoSizingError, size


def auto(problem: Adaptation, network: Network, run: SolverRun) -> Answer:
    calls = simulation_length(network, run)
    # First, as it soon meets the limits of a network on which the paper's steps take long.
    sizing_run = run.share(0.35)
    sized, cut_short = _sized(network, sizing_run), sizing_run.over
    first_fit = Evaluator(network, "optimal", 0, run)
    start = first_fit(sized, base_rewards(network))
    search = _Search(problem, network, mdpd(problem, network, run), calls, run)
    with suppress(OutOfTimeError):
        search.from_sizing(start)
        search.from_mdp()
        if cut_short and not run.over:
            search.from_sizing(first_fit(_sized(network, run.share(0.6)), start.rewards))
        search.measure_today()
    return search.answer()


def _sized(network: Network, run: SolverRun) -> Array:
    try:
        return size(network, network.revenue, run).capacity
    except NoSizingError:  # refusing some calls may yet meet limits that first fit cannot
        return network.upper


class _Search:
    """Improves on the answer of `mdpd`, which is run unchanged so that it cannot win."""

    def __init__(
        self, problem: Adaptation, network: Network, first: Answer, calls: int, run: SolverRun
    ) -> None:
        self._problem, self._network, self._run = problem, network, run
        self._first = self._best = first
        self._today, self._rewards = first.steps[0], base_rewards(network)
        self._exact = Evaluator(network, "optimal", MAX_STATES, run)
        self._adapter = CapacityAdapter(problem, self._exact, exact=False)
        self._confirmation = Confirmation(self._adapter, self._exact, calls, run)
        self._offer(first)

    def from_sizing(self, sized: Outcome) -> None:
        """Starts from the better of first fit's best capacities and those of `mdpd`."""
        network, adapted = self._network, self._first.best
        kept = self._adapter.apply_min_change(self._today.capacity, sized.capacity)
        if adapted.violation > 0 or (kept == sized.capacity).all():  # should time run out here
            self._offer(Answer(self._first.steps, sized))
        self._run.raise_if_over()
        evaluator = self._evaluator_for(sized.capacity)
        starts = [evaluator(sized.capacity, self._rewards)]
        if not self._run.over and not adapted.simulated:
            again = evaluator(adapted.capacity, adapted.rewards)
            starts.append(replace(again, reward_factor=adapted.reward_factor))
        fewest = min(len(start.approximated) for start in starts)
        start = best_of(network, (each for each in starts if len(each.approximated) == fewest))
        self._improve(evaluator, [*self._first.steps, start], 0.5 if fewest else 0.9)

    def from_mdp(self) -> None:
        self._run.raise_if_over()
        with suppress(IntractableError):
            found = adapt_exactly(self._problem, self._exact, self._run)
            if self._offer(found):
                self._improve(self._exact, [*found.steps, found.best], 0.9)

    def measure_today(self) -> None:
        """By the answer's own model, so that the gain over today is not a change of model."""
        best, confirmation = self._best.best, self._confirmation
        if best.evaluation != "fixed-point" and not self._run.over:
            measure = confirmation.simulated if best.simulated else confirmation.measured
            self._today = measure(self._today) or self._today
            self._offer(Answer([self._today], self._today))

    def answer(self) -> Answer:
        (_, *steps), best, notes = self._best
        # A common factor changes no admission, so the paper's holds for these capacities too.
        factor = self._first.best.reward_factor if self._first.best.violation == 0 else 1.0
        rewards = best.rewards * factor / best.reward_factor
        return Answer(
            [self._today, *steps], replace(best, reward_factor=factor, rewards=rewards), notes
        )

    def _evaluator_for(self, capacity: Array) -> Evaluator:
        """A component is exact for the whole search or not at all, so that profits compare."""
        network, rewards = self._network, self._rewards
        if self._first.best.evaluation == "exact" or all_exact(network, capacity, rewards):
            return self._exact
        small = [
            has_exact_model(c, capacity[c.link_indices], rewards[c.stream_indices], QUICK_STATES)
            for c in network.components
        ]
        return Evaluator(network, "optimal", [MAX_STATES * each for each in small], self._run)

    def _improve(self, evaluator: Evaluator, steps: list[Outcome], share: float) -> None:
        for step in LocalSearch(evaluator, self._rewards, self._run.share(share)).steps(steps[-1]):
            steps.append(step)
            if step.violation == 0 and not step.approximated:
                self._run.progress(max(step.profit, self._best.best.profit), None)
        best, today = steps[-1], self._today.capacity
        capacity = self._adapter.apply_min_change(today, best.capacity)
        if (capacity != best.capacity).any():
            kept = replace(evaluator(capacity, best.rewards), reward_factor=best.reward_factor)
            best = kept if kept.violation == 0 else best
        self._offer(Answer(steps, *self._confirmation.confirmed(today, best)))

    def _offer(self, answer: Answer) -> bool:
        """Keeps the better answer. The fixed point's figures count only if there are no others."""

        def rank(outcome: Outcome) -> tuple[bool, float, bool, float]:
            for_sale = self._network.purchasable(outcome.capacity).all()
            guessed = outcome.evaluation == "fixed-point"
            return not for_sale, outcome.rank[0], guessed, outcome.rank[1]

        if better := rank(answer.best) < rank(self._best.best):
            self._best = answer
        if self._best.best.violation == 0:
            self._run.progress(self._best.best.profit, None)
        return better
