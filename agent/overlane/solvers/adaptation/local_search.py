"""Whole-number moves on exact profit, by which `auto` improves on the paper's steps."""

from collections.abc import Iterator

import numpy as np

from overlane.solvers.adaptation.evaluator import Evaluator, Outcome, is_uniform
from overlane.solvers.kind import SolverRun
from overlane.solvers.teletraffic.moves import box_moves, joint_moves, single_moves
from overlane.solvers.teletraffic.network import Array

_MAX_JOINT_LINKS = 12  # moved across components; pairs of them grow with the square of this
_MAX_REWARD_RAISES = 6  # for one set of capacities; each solves the exact model again


class LocalSearch:
    """Improves exact profit by integer moves, as equation 8's roots are only near the optimum."""

    def __init__(self, evaluator: Evaluator, rewards: Array, run: SolverRun) -> None:
        self._evaluator, self._network = evaluator, evaluator.network
        self._rewards, self._run = rewards, run
        self._seen: list[Outcome] = []
        # Under these rewards the best policy earns the most, and more capacity never earns less.
        self._monotone = bool((rewards == self._network.charge).all())

    def steps(self, best: Outcome) -> Iterator[Outcome]:
        """Yields each improvement. Only links that are evaluated exactly move."""
        self._seen.append(best)
        sets = self._moves(best)
        level, stride = 0, 1
        while level < len(sets) and not self._run.over:
            before = best
            for move in sets[level].T:
                if found := self._better(before.capacity + move, best):
                    best = found
                    if level:
                        break
            if best is before:
                level += 1
                continue
            level, stride, move = 0, 2, best.capacity - before.capacity
            yield best
            while found := self._better(best.capacity + stride // 2 * move, best):
                best, stride = found, stride * 2
                yield best
        if best.violation > 0 and (raised := self._raise_rewards(best)).rank < best.rank:
            yield raised
            if raised.violation == 0:
                yield from self.steps(raised)

    def _moves(self, outcome: Outcome) -> list[Array]:
        network = self._network
        jointly = network.max_blocking is not None and len(network.links) <= _MAX_JOINT_LINKS
        if jointly and network.components and not outcome.approximated:
            subnetworks = [(network, np.arange(len(network.links)))]
        else:
            subnetworks = [
                (component, component.link_indices)
                for index, component in enumerate(network.components)
                if index not in outcome.approximated
                and not is_uniform(component, self._rewards[component.stream_indices])
            ]
        sets = []
        for make in (single_moves, joint_moves, lambda subnetwork: box_moves(subnetwork, 28)):
            for subnetwork, links in subnetworks:
                own = make(subnetwork)
                sets.append(np.zeros((len(network.links), own.shape[1]), dtype=int))
                sets[-1][links] = own
        return sets

    def _better(self, capacity: Array, best: Outcome) -> Outcome | None:
        capacity = np.clip(capacity, 0, self._network.upper)
        if self._run.over or (best.violation == 0 and self._profit_bound(capacity) <= best.profit):
            return None
        found = self._evaluator(capacity, self._rewards)
        if found.approximated != best.approximated:
            return None
        self._seen.append(found)
        if best.violation == 0 < found.violation and found.profit > best.profit:
            found = self._raise_rewards(found, best.profit)
        return found if found.rank < best.rank else None

    def _profit_bound(self, capacity: Array) -> float:
        """The most that `capacity` could make, going by the larger ones already evaluated."""
        network = self._network
        revenues = [
            network.revenue @ (1 - seen.blocking)
            for seen in self._seen[-200:]
            if self._monotone
            and seen.rewards is self._rewards
            and (seen.capacity >= capacity).all()
        ]
        return float(min([network.revenue.sum(), *revenues]) - network.cost @ capacity)

    def _raise_rewards(self, outcome: Outcome, to_beat: float = -np.inf) -> Outcome:
        """Favouring the streams that are over their limits can be cheaper than more circuits."""
        network = self._network
        for _ in range(_MAX_REWARD_RAISES):
            rewards = outcome.rewards * np.clip(1.1 * outcome.blocking / network.limit, 1, 3)
            if network.network_blocking(outcome.blocking) > (network.max_blocking or 1):
                rewards = rewards + rewards.mean() / 2  # that limit counts all calls alike
            found = self._evaluator(outcome.capacity, rewards)
            if found.approximated != outcome.approximated or found.violation > outcome.violation:
                break
            outcome = found
            if outcome.violation == 0 or outcome.profit <= to_beat:
                break
        return outcome
