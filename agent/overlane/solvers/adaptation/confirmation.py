"""Replaces the fixed point's figures for an answer by exact or simulated ones.

The fixed point refuses no call on price, and takes overflow for smooth traffic. Every method's
answer goes through this, so that its limits are real and its profit compares with another's.
"""

from dataclasses import dataclass, replace

import numpy as np

from overlane.solvers.adaptation.capacity_adaptation import CapacityAdapter
from overlane.solvers.adaptation.evaluator import Evaluator, Outcome, all_exact
from overlane.solvers.kind import SolverRun
from overlane.solvers.teletraffic.network import Array, Network
from overlane.solvers.teletraffic.shadow_prices import MAX_PRICED
from overlane.solvers.teletraffic.simulation import calls_needed, simulate

_MAX_GROWTHS = 10  # of capacities that exceed a limit; each costs another simulation


def simulation_length(network: Network, run: SolverRun) -> int:
    """The calls in each simulation, or 0. Coarse in the time left, so that results repeat."""
    calls = 200_000 if run.remaining_s > 20 else 50_000 if run.remaining_s > 2 else 0
    return calls if calls_needed(network) <= calls and network.upper.sum() <= MAX_PRICED else 0


@dataclass(frozen=True)
class Confirmation:
    """Measures capacities by the largest exact model or a simulation, and grows them if need be."""

    adapter: CapacityAdapter
    evaluator: Evaluator  # with the most states allowed
    calls: int
    run: SolverRun

    def confirmed(self, today: Array, outcome: Outcome) -> tuple[Outcome, list[str]]:
        """If no measured capacities meet the limits, `outcome` stands, with a note of that."""
        network = self.evaluator.network
        if not outcome.approximated or outcome.violation > 0:
            return outcome, []
        first = found = self.measured(outcome)
        for _ in range(_MAX_GROWTHS):
            if found is None or found.violation == 0:
                break
            capacity, rewards = _grown(network, found)
            capacity = np.maximum(capacity, self.adapter.apply_min_change(today, capacity))
            found = self.measured(replace(outcome, capacity=capacity, rewards=rewards))
        if found and found.violation == 0:
            return found, []
        if first is None:
            return outcome, []
        model = "A simulation" if first.simulated else "The exact model"
        return outcome, [
            f"{model} of these capacities overran a blocking limit; the network "
            f"blocked {network.network_blocking(first.blocking):.2%} of its calls."
        ]

    def measured(self, outcome: Outcome) -> Outcome | None:
        """None where neither model suits the network, or the time runs out."""
        network, capacity, rewards = self.evaluator.network, outcome.capacity, outcome.rewards
        if self.run.over:
            return None
        if all_exact(network, capacity, rewards):
            exact = self.evaluator(capacity, rewards)
            if not exact.approximated:
                return replace(exact, reward_factor=outcome.reward_factor)
        return self.simulated(outcome)

    def simulated(self, outcome: Outcome) -> Outcome | None:
        network, capacity, rewards = self.evaluator.network, outcome.capacity, outcome.rewards
        if not self.calls:
            return None
        found = simulate(network, capacity, "shadow-price", self.calls, self.run, rewards)
        if found is None:
            return None
        return replace(
            outcome,
            carried=found.carried,
            blocking=found.blocking,
            profit=found.profit.mean,
            violation=float(network.violation(found.blocking)),
            simulated=found,
        )


def _grown(network: Network, candidate: Outcome) -> tuple[Array, Array]:
    """Adds circuits where limits are exceeded: half a standard deviation about halves blocking."""
    own = np.maximum(candidate.blocking / network.limit, 1)
    overall = network.network_blocking(candidate.blocking) / (network.max_blocking or 1)
    overrun = np.log(np.maximum(own, overall))[network.route_stream] * network.is_first_route
    worst = (network.route_links * overrun[:, None]).max(axis=0).toarray().ravel()
    spread = np.sqrt(np.maximum(candidate.capacity, 1) * network.widest)
    wanted = np.where(worst > 0, np.minimum(0.03 + 0.4 * worst, 1.5) * spread, 0)
    # Rounding every link up would overshoot, so the fractions are pooled.
    units = np.diff(np.ceil(np.cumsum(wanted / network.unit) - 1e-9), prepend=0)
    units = np.maximum(units, (network.stream_links.T @ (own > 1) > 0) & (worst > 0))
    rewards = candidate.rewards * np.minimum(own, 3)
    if overall > 1:
        rewards = rewards + rewards.mean() / 4
    return network.nearest_purchasable(candidate.capacity + units * network.unit), rewards
