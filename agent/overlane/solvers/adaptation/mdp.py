"""The paper's methods, MDP and MDPD: capacity adaptation inside reward adaptation (figure 2).

MDP takes shadow prices from the exact Markov decision process, and MDPD from its decomposition
into independent links.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import cast

import numpy as np

from overlane.solvers.adaptation.capacity_adaptation import CapacityAdapter
from overlane.solvers.adaptation.confirmation import Confirmation, simulation_length
from overlane.solvers.adaptation.evaluator import MAX_STATES, QUICK_STATES, Evaluator, Outcome
from overlane.solvers.adaptation.problem import Adaptation, LeasedLink
from overlane.solvers.adaptation.result import Answer
from overlane.solvers.adaptation.reward_adaptation import adapt_rewards, base_rewards
from overlane.solvers.kind import OutOfTimeError, SolverRun
from overlane.solvers.teletraffic.network import Network


def mdpd(problem: Adaptation, network: Network, run: SolverRun) -> Answer:
    calls = simulation_length(network, run)
    quick, full = (
        Evaluator(network, "shortest-paying", n, run) for n in (QUICK_STATES, MAX_STATES)
    )
    adapter = CapacityAdapter(problem, quick, exact=False)
    steps, best, _ = adapt_from_today(adapter, run)
    return Answer(
        steps, *Confirmation(adapter, full, calls, run).confirmed(steps[0].capacity, best)
    )


def mdp(problem: Adaptation, network: Network, run: SolverRun) -> Answer:
    return adapt_exactly(problem, Evaluator(network, "optimal", MAX_STATES, run), run)


def adapt_exactly(problem: Adaptation, evaluator: Evaluator, run: SolverRun) -> Answer:
    steps, best, _ = adapt_from_today(CapacityAdapter(problem, evaluator, exact=True), run)
    if best.approximated:  # today's capacities, which alone may be too large for the exact model
        best = evaluator(best.capacity, best.rewards, exact_only=True)
    return Answer(steps, best)


def adapt_from_today(adapter: CapacityAdapter, run: SolverRun) -> Answer:
    """The steps from today's capacities, and the best of the points where they converged."""
    network = adapter.evaluator.network
    today = np.array([cast(LeasedLink, link).capacity for link in network.links], dtype=int)
    steps = [adapter.evaluator(today, base_rewards(network))]
    stable_points: list[Outcome] = []
    with suppress(OutOfTimeError):
        for outcome, stable in adapt_rewards(adapter, steps[0]):
            (stable_points if stable else steps).append(outcome)
            if run.over:
                break
    if not any(outcome.violation == 0 for outcome in stable_points):
        stable_points += steps
    return Answer(steps, best_of(network, stable_points))


def best_of(network: Network, outcomes: Iterable[Outcome]) -> Outcome:
    """Today's capacities may be among them, and need not be purchasable."""
    return min(outcomes, key=lambda o: (not network.purchasable(o.capacity).all(), o.rank))
