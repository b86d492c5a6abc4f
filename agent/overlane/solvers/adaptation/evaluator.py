"""The blocking and profit of given capacities: exact where small enough, else approximate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from overlane.solvers.adaptation.markov_chain import IntractableError, MarkovChain, is_tractable
from overlane.solvers.adaptation.problem import Evaluation
from overlane.solvers.kind import OutOfTimeError, SolverRun
from overlane.solvers.teletraffic.erlang import link_blocking
from overlane.solvers.teletraffic.fixed_point import FixedPoint
from overlane.solvers.teletraffic.network import Array, Network
from overlane.solvers.teletraffic.shadow_prices import MAX_PRICED, link_prices
from overlane.solvers.teletraffic.simulation import SimulationResult
from overlane.solvers.ties import rounded

# `shadow-price` is equation 6. On small links it sends calls the long way round while their own
# link has room, which `shortest-paying` avoids: of the routes that pay, only the shortest compete.
Admission = Literal["optimal", "shadow-price", "shortest-paying"]

MAX_STATES = 200_000  # of one Markov chain, whose memory and time grow with them
QUICK_STATES = 25_000  # lower, for the methods that can fall back on the fixed point
_RANK_BITS = 22  # a chain is solved to about 1e-9, so further digits would rank its errors
_REPRICINGS = 3  # each solves the chain again


@dataclass(frozen=True)
class Outcome:
    """One set of capacities and rewards, with the traffic and profit that they give."""

    capacity: Array
    rewards: Array
    carried: Array
    blocking: Array
    profit: float
    violation: float  # of the limits; infinite if the fixed point did not converge
    approximated: frozenset[int]  # the components that the fixed point evaluated
    reward_factor: float = 1.0
    simulated: SimulationResult | None = None

    @property
    def evaluation(self) -> Evaluation:
        return "simulation" if self.simulated else "fixed-point" if self.approximated else "exact"

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better."""
        return float(rounded(self.violation, _RANK_BITS)), -float(rounded(self.profit, _RANK_BITS))


def is_uniform(component: Network, rewards: Array) -> bool:
    """One link and calls all alike: admitting whatever fits is best, and Erlang B is exact."""
    alike = {(s.circuits, s.holding, r) for s, r in zip(component.streams, rewards, strict=True)}
    return len(component.links) == 1 and len(alike) == 1


def has_exact_model(component: Network, capacity: Array, rewards: Array, max_states: int) -> bool:
    useful = np.minimum(capacity, component.ample)
    return is_uniform(component, rewards) or is_tractable(component, useful, max_states)


def all_exact(network: Network, capacity: Array, rewards: Array) -> bool:
    return all(
        has_exact_model(c, capacity[c.link_indices], rewards[c.stream_indices], MAX_STATES)
        for c in network.components
    )


class Evaluator:
    """Evaluates capacities under one admission policy, and caches the exact results."""

    def __init__(
        self,
        network: Network,
        policy: Admission,
        max_states: int | Sequence[int],  # for each component
        run: SolverRun,
    ) -> None:
        self.network = network
        self._policy, self._run = policy, run
        self._max_states = np.broadcast_to(max_states, len(network.components)).tolist()
        self._models: dict[int, FixedPoint] = {}
        self._cache: dict[tuple[int, bytes, bytes], Array] = {}

    def __call__(self, capacity: Array, rewards: Array, *, exact_only: bool = False) -> Outcome:
        """Falls back on the fixed point if the exact model fails, unless `exact_only`."""
        network = self.network
        carried, approximated, converged = np.zeros(len(network.routes)), frozenset[int](), True
        for index, component in enumerate(network.components):
            network.deadline.check()
            useful = np.minimum(capacity, network.ample)[component.link_indices]
            own_rewards = rewards[component.stream_indices]
            try:
                carried[component.route_indices] = self._exact(index, useful, own_rewards)
            except (IntractableError, OutOfTimeError):
                if exact_only:
                    raise
                if index not in self._models:
                    self._models[index] = FixedPoint(component)
                state = self._models[index].solve(useful)
                carried[component.route_indices] = state.carried[:, 0]
                approximated |= {index}
                converged &= bool(state.converged[0])
        blocking = np.clip(1 - network.stream_routes @ carried, 0, 1)
        violation = float(network.violation(blocking)) if converged else np.inf
        profit = network.profit(capacity, blocking)
        return Outcome(capacity, rewards, carried, blocking, profit, violation, approximated)

    def _exact(self, index: int, capacity: Array, rewards: Array) -> Array:
        rewards = rounded(rewards / (rewards.max() or 1))  # their scale changes no decision
        key = index, capacity.tobytes(), rewards.tobytes()
        if key not in self._cache:
            self._cache[key] = self._carried(index, capacity, rewards)
        return self._cache[key]

    def _carried(self, index: int, capacity: Array, rewards: Array) -> Array:
        component, max_states = self.network.components[index], self._max_states[index]
        if is_uniform(component, rewards):
            load, calls = float(component.load.sum()), int(capacity[0] // component.width[0])
            return np.full(len(component.routes), 1 - link_blocking(load, calls))
        if self._policy != "optimal" and capacity.sum() > MAX_PRICED:
            max_states = 0
        chain = MarkovChain(component, capacity, max_states, self._run)
        if self._policy == "optimal":
            return chain.carried(chain.optimal_policy(rewards))
        carried = FixedPoint(component).solve(capacity).carried[:, 0]
        policy, shortest_first = None, self._policy == "shortest-paying"
        for _ in range(_REPRICINGS):  # prices decide the routing, and the routing sets the prices
            # Every call arrives at its first route if that has room, wherever it ends up.
            arriving = np.where(component.is_first_route & shortest_first, 1, carried)
            prices = link_prices(component, capacity, rewards, arriving)
            repriced = chain.priced_policy(rewards, prices, shortest_first=shortest_first)
            if policy is not None and (repriced == policy).all():
                break
            policy, carried = repriced, chain.carried(repriced)
        return carried
