"""Capacity adaptation: each link moves until its average shadow price equals its cost."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from overlane.solvers.adaptation.evaluator import Evaluator, Outcome
from overlane.solvers.adaptation.problem import Adaptation
from overlane.solvers.teletraffic.erlang import erlang_b
from overlane.solvers.teletraffic.network import Array, Network
from overlane.solvers.teletraffic.shadow_prices import link_earnings, route_rates

_FREE_LINK_COST = 1e-9  # a free link grows until a circuit saves under this share of its calls
_MAX_TURNS = 3  # then a link rests: among many, some always swing, and no whole cycle would close
_CALMING = 0.5  # replaces a damping above 1, once that has carried a link past its root
_MAX_DAMPED_STEPS = 1000  # towards one move; with a damping too small for that, the steps end
_CHAIN_ERROR = 1e-13  # a smaller change in blocking is rounding

Point = tuple[Array, Array]  # each link's capacity and average shadow price


class PriceCurves:
    """Gives each link's blocking and average shadow price at any capacity, under a fixed load."""

    def __init__(self, network: Network, capacity: Array, rewards: Array, carried: Array) -> None:
        self._network = network
        rates, stream = route_rates(network, capacity, carried), network.route_stream
        earning = link_earnings(network, rates * rewards[stream])
        route_work = rates * (network.work / network.rate)[stream]
        work = route_work @ network.route_links
        variance = (route_work * network.width[stream]) @ network.route_links
        self._width = np.divide(variance, work, out=np.ones_like(work), where=work > 0)
        self._load = work / self._width
        self._earning = np.where(network.cost > 0, earning, work > 0)
        self._cost = np.where(network.cost > 0, network.cost, _FREE_LINK_COST)

    @classmethod
    def at(cls, network: Network, outcome: Outcome) -> Self:
        return cls(network, outcome.capacity, outcome.rewards, outcome.carried)

    def blocking(self, capacity: Array) -> Array:
        return erlang_b(self._load, capacity / self._width)

    def price(self, capacity: Array) -> Array:
        """Equation 21: the average shadow price, which is what the last circuit earns."""
        unit = self._network.unit
        capacity = np.maximum(capacity, unit)
        saved = self.blocking(capacity - unit) - self.blocking(capacity)
        return np.asarray(self._earning * saved / unit)

    def root(self, scale: float = 1.0) -> Array:
        """Equation 8, for prices `scale` times these: the capacity where price equals cost."""
        low, high = self._network.unit.astype(float), self._network.ample.astype(float)
        cost = self._cost * (1 + 1e-6)  # an overloaded link's price can equal its cost throughout
        worthwhile = scale * self.price(low) > cost
        while (high - low > 0.003).any():
            middle = (low + high) / 2
            pays = scale * self.price(middle) > cost
            low, high = np.where(pays, middle, low), np.where(pays, high, middle)
        return np.asarray(np.minimum(low * worthwhile, self._network.upper))


def slope_between(before: Point, now: Point) -> Array:
    """Equation 10. Not a number where the price did not fall as the capacity rose."""
    with np.errstate(all="ignore"):
        slope = (now[1] - before[1]) / (now[0] - before[0])
        return np.where(np.isfinite(slope) & (slope < 0), slope, np.nan)


@dataclass(frozen=True)
class CapacityAdapter:
    """Runs the inner loop of the paper's figure 2 (section 3.2), for rewards that stay fixed."""

    problem: Adaptation
    evaluator: Evaluator
    exact: bool  # whether prices come from the exact model rather than from each link alone

    def first_steps(self, today: Outcome) -> Iterator[Outcome]:
        """Goes to the roots of equation 8 with each stream on its first route.

        The secant needs two points, and today's loads are no guide to the second: calls overflow
        to wherever there is room, so those loads confirm the capacities that caused them. They
        serve only for a link that carries nothing but overflow.
        """
        network = self.evaluator.network
        nothing = np.zeros(len(network.links)), today.rewards, np.zeros(len(network.routes))
        first_choice = network.is_first_route @ network.route_links > 0
        direct, measured = PriceCurves(network, *nothing), PriceCurves.at(network, today)
        target = np.where(first_choice, direct.root(), measured.root())
        position, outcome, damping = today.capacity.astype(float), today, self.problem.damping
        while True:
            position, moved = self._damped_step(outcome.capacity, position, target, damping)
            if (moved == outcome.capacity).all():
                return
            outcome = self.evaluator(moved, today.rewards, exact_only=self.exact)
            yield outcome
            if damping > 1:  # it has overshot, and might swing round the target
                return

    def steps(self, outcome: Outcome) -> Iterator[Outcome]:
        """Ends when no link would move. If they swing instead, it ends on the best point seen."""
        network = self.evaluator.network
        position = outcome.capacity.astype(float)
        before, history = None, {outcome.capacity.tobytes(): outcome}
        turns, direction = np.zeros((2, len(position)), dtype=int)
        while True:
            capacity = outcome.capacity
            target, before = self._target(outcome, before)
            swings = self.problem.damping > 1 and turns.any()
            damping = _CALMING if swings else self.problem.damping
            position, moved = self._damped_step(capacity, position, target, damping)
            if (moved == capacity).all():
                return
            moved = np.where(turns < _MAX_TURNS, moved, capacity)
            if moved.tobytes() in history:  # links that stand in for each other overshoot together
                position = (capacity + moved) / 2
                moved = self.apply_min_change(capacity, network.nearest_purchasable(position))
            if moved.tobytes() in history:
                best = min(history.values(), key=lambda earlier: earlier.rank)
                yield from [] if best is outcome else [best]
                return
            turns += direction * (moved - capacity) < 0
            direction = np.where(moved == capacity, direction, np.sign(moved - capacity))
            outcome = self.evaluator(moved, outcome.rewards, exact_only=self.exact)
            history[moved.tobytes()] = outcome
            yield outcome

    def _target(self, outcome: Outcome, before: Point | None) -> tuple[Array, Point]:
        """Equation 11 for each link, and the point that it was taken from."""
        network, curves = self.evaluator.network, PriceCurves.at(self.evaluator.network, outcome)
        capacity, unit = np.maximum(outcome.capacity, network.unit), network.unit
        neighbour = np.where(capacity > unit, capacity - unit, capacity + unit)
        if self.exact:
            price = self._exact_prices(outcome.capacity, outcome.rewards)
            lower = np.maximum(outcome.capacity - unit, 0)
            nearby = np.where(capacity > unit, self._exact_prices(lower, outcome.rewards), np.nan)
        else:
            price, nearby = curves.price(capacity), curves.price(neighbour)
        slope = slope_between((neighbour, nearby), (capacity, price))
        if before is not None:
            # Far from the local slope, the last step shows the other links' moves or a flat end.
            secant = slope_between(before, (capacity, price))
            slope = np.where((secant <= slope / 2) & (secant >= 2 * slope), secant, slope)
        # With no slope at all, the price is taken to halve with each unit, as on a small link.
        slope = np.where(np.isnan(slope), -np.maximum(price, network.cost) / (2 * unit), slope)
        with np.errstate(all="ignore"):
            step = np.nan_to_num((network.cost - price) / slope)
            next_price = price * curves.price(capacity + unit) / curves.price(capacity)
        # On a steep curve the secant stays under half a unit, however much the next one would earn.
        step = np.where(next_price > network.cost, np.maximum(step, unit), step)
        step = np.where((price <= network.cost) & (capacity == unit), -unit, step)
        # The price curve is flat at both ends, where a secant step is far too long or short.
        root, reach = curves.root(), 2 * unit + np.sqrt(capacity) / 2
        near = (np.abs(root - capacity) <= reach) & (network.cost > 0)
        return np.where(near, capacity + np.clip(step, -reach, reach), root), (capacity, price)

    def _damped_step(
        self, capacity: Array, position: Array, target: Array, damping: float
    ) -> tuple[Array, Array]:
        """Equation 12, until a link moves. `position` is unrounded, so that short steps add up."""
        network = self.evaluator.network
        wanted = self.apply_min_change(capacity, network.nearest_purchasable(target))
        moved = capacity
        for _ in range(_MAX_DAMPED_STEPS if (wanted != capacity).any() else 0):
            position = position + damping * (target - position)
            moved = self.apply_min_change(capacity, network.nearest_purchasable(position))
            if (moved != capacity).any():
                break
        return position, moved

    def apply_min_change(self, capacity: Array, wanted: Array) -> Array:
        """`wanted`, except where the change is within the paper's threshold of importance."""
        slight = np.abs(wanted - capacity) <= self.problem.min_change
        return np.where(slight & self.evaluator.network.purchasable(capacity), capacity, wanted)

    def _exact_prices(self, capacity: Array, rewards: Array) -> Array:
        """Equation 7's first term: the reward that each link's last circuit adds, or its first."""
        network = self.evaluator.network
        change = np.where(capacity < network.unit, network.unit, -network.unit)
        blocking = self.evaluator(capacity, rewards, exact_only=True).blocking
        prices = np.zeros(len(network.links))
        # Components do not affect each other, so one evaluation serves a link of each.
        for rank in range(max((len(c.links) for c in network.components), default=0)):
            components = [c for c in network.components if rank < len(c.links)]
            links, other = [c.link_indices[rank] for c in components], capacity.copy()
            other[links] += change[links]
            saved = blocking - self.evaluator(other, rewards, exact_only=True).blocking
            gain = network.rate * rewards * np.where(np.abs(saved) > _CHAIN_ERROR, saved, 0)
            prices[links] = [gain[c.stream_indices].sum() for c in components] / change[links]
        return prices
