"""The exact model: a Markov chain whose state counts the calls on every route."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import bicgstab, lgmres, splu

from overlane.errors import OverlaneError
from overlane.policy.shadow_prices import ShadowPrices
from overlane.solvers.kind import OutOfTimeError, SolverRun, quote_names
from overlane.solvers.teletraffic.deadline import GRACE_S
from overlane.solvers.teletraffic.moves import branch
from overlane.solvers.teletraffic.network import Array, Network

CallKind = tuple[tuple[int, ...], int, float]  # links, width and holding time

REFUSE = -1  # in a policy, which otherwise names a route for each stream (a row) and state
_MAX_IMPROVEMENTS = 50  # a backstop: policy iteration stops once the gain no longer rises


class IntractableError(OverlaneError):
    """The exact model has too many states, or its equations did not converge."""


def _calls(network: Network) -> Iterator[CallKind]:
    """Calls with the same links, width and holding time need only one count between them."""
    for route, stream in zip(network.routes, network.route_stream, strict=True):
        yield (
            tuple(route),
            network.streams[stream].circuits,
            network.streams[stream].holding,
        )


def _kinds(network: Network) -> tuple[list[CallKind], Array]:
    found: dict[CallKind, int] = {}
    of_route = [found.setdefault(kind, len(found)) for kind in _calls(network)]
    return list(found), np.array(of_route)


def states_of(network: Network, capacity: Array, max_states: int) -> tuple[Array, Array]:
    """The calls of each kind and the free circuits on each link, with a column for each state."""
    calls, free = np.zeros((0, 1), dtype=int), capacity[:, None]
    seen = set()
    for kind in _calls(network):  # one at a time, since a large network fails on its first few
        if kind in seen:
            continue
        seen.add(kind)
        network.deadline.check()
        links, width, _ = kind
        counts = free[list(links)].min(axis=0) // width + 1
        if counts.sum() > max_states or counts.sum() * (len(calls) + len(free)) > 50 * max_states:
            raise IntractableError(
                f"the exact model has too many states: links "
                f"{quote_names([link.name for link in network.links])}, with {capacity.sum():,} "
                f"circuits, outgrow its limit of {max_states:,}; use the method mdpd or auto"
            )
        parents, count = branch(counts)
        calls, free = np.vstack([calls[:, parents], count]), free[:, parents]
        free[list(links)] -= count * width
    return calls, free


def is_tractable(network: Network, capacity: Array, max_states: int) -> bool:
    try:
        states_of(network, capacity, max_states)
    except IntractableError:
        return False
    return True


class MarkovChain:
    """Holds the states and transitions at fixed capacities, and finds and evaluates policies."""

    def __init__(self, network: Network, capacity: Array, max_states: int, run: SolverRun) -> None:
        self._network, self._run = network, run
        run.raise_if_over()
        calls, free = states_of(network, capacity, max_states)
        kinds, kind_of_route = _kinds(network)
        self._busy = capacity[:, None] - free
        self._size = size = calls.shape[1]
        self._two_dimensional = np.count_nonzero(calls.any(axis=1)) <= 2
        # States are found by a hash that is linear in the counts, and wraps round at 64 bits.
        weights = np.random.default_rng(0).integers(2**62, size=len(kinds))
        keys = weights @ calls
        order = keys.argsort()
        after = np.full(calls.shape, REFUSE)
        departures = []
        for kind, (links, width, holding) in enumerate(kinds):
            fits = np.flatnonzero(free[list(links)].min(axis=0) >= width)
            fuller = order[keys[order].searchsorted(keys[fits] + weights[kind])]
            after[kind, fits] = fuller
            departures.append((calls[kind, fuller] / holding, fuller, fits))
        rates, source, target = map(np.concatenate, zip(*departures, strict=True))
        self._departures = csr_array((rates, (source, target)), shape=(size, size))
        self._after = after[kind_of_route]  # the state that a call on each route leads to

    def optimal_policy(self, rewards: Array) -> Array:
        """Howard's policy iteration, from first fit."""
        network = self._network
        rewards = rewards / (rewards.max() or 1)
        policy = self._greedy(rewards, np.zeros(self._after.shape))
        values, gain = np.zeros(self._size), -np.inf
        for _ in range(_MAX_IMPROVEMENTS):
            earning = (network.rate * rewards) @ (policy != REFUSE)
            values = self._solve(self._generator(policy), -earning / network.rate.sum(), values)
            if values[0] <= gain + 1e-8 * abs(values[0]):
                break
            gain = values[0]
            improved = self._greedy(rewards, values - values[self._after])
            if (improved == policy).all():
                break
            policy = improved
        return policy

    def priced_policy(
        self, rewards: Array, prices: Sequence[ShadowPrices], *, shortest_first: bool
    ) -> Array:
        """Equation 6 in every state, or that among the shortest of the routes that pay."""
        network = self._network
        totals = np.zeros(self._after.shape)
        levels = [np.unique(busy, return_inverse=True) for busy in self._busy]
        for route, links in enumerate(network.routes):
            stream = network.streams[network.route_stream[route]]
            for link in links:
                busy, level = levels[link]
                price = prices[link].price
                each = [price(n, stream.circuits, stream.holding) for n in busy.tolist()]
                totals[route] += np.array(each)[level]
        if shortest_first:
            pays = (totals < rewards[network.route_stream, None]) & (self._after != REFUSE)
            hops = np.where(pays, np.array([*map(len, network.routes)])[:, None], np.inf)
            for own in network.routes_of:
                totals[own] = np.where(hops[own] > hops[own].min(axis=0), np.inf, totals[own])
        return self._greedy(rewards, totals)

    def carried(self, policy: Array) -> Array:
        """The share of its stream that each route carries in the long run."""
        first = np.zeros(self._size)
        first[0] = -1
        time = self._solve(self._generator(policy).T, first, np.full(self._size, 1 / self._size))
        time = np.maximum(time, 0) / np.maximum(time, 0).sum()
        routes = np.arange(len(self._after))[:, None]
        return np.asarray((policy[self._network.route_stream] == routes) @ time)

    def _greedy(self, rewards: Array, prices: Array) -> Array:
        prices = np.where(self._after == REFUSE, np.inf, prices)
        policy = np.empty((len(rewards), self._size), dtype=int)
        for stream, routes in enumerate(self._network.routes_of):
            # Rounded, so that the earlier of two routes with one price wins in any units.
            own = np.round(prices[routes.start : routes.stop] / (rewards[stream] or 1), 8)
            pays = (own.min(axis=0) < 1) & (rewards[stream] > 0)
            policy[stream] = np.where(pays, routes.start + own.argmin(axis=0), REFUSE)
        return policy

    def _generator(self, policy: Array) -> csr_array:
        """The generator less 1 down its first column, which makes it invertible.

        Solving with it gives relative values, the first being the gain. Solving with its
        transpose gives the share of time in each state.
        """
        rate, size = self._network.rate, self._size
        stream, state = np.nonzero(policy != REFUSE)
        target = self._after[policy[stream, state], state]
        moves = csr_array((rate[stream], (state, target)), shape=(size, size)) + self._departures
        anchor = csr_array((np.ones(size), np.zeros(size, int), np.arange(size + 1)), (size, size))
        return csr_array((moves - diags_array(moves.sum(axis=1))) / rate.sum() - anchor)

    def _solve(self, matrix: csr_array | csc_array, right: Array, guess: Array) -> Array:
        def check_deadline(_: object = None) -> None:
            self._run.raise_if_over()

        check_deadline()
        # LU factors fill in fast with each kind of call, so beyond two kinds iterating is quicker.
        if self._size > 400 and not self._two_dimensional:
            scaling = diags_array(1 / matrix.diagonal())
            options: dict[str, Any] = {"rtol": 1e-11, "M": scaling, "callback": check_deadline}
            for method, rounds in ((bicgstab, 1000), (lgmres, 200)):
                with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                    found, _ = method(matrix, right, guess, maxiter=rounds, **options)
                    if np.linalg.norm(matrix @ found - right) <= 1e-9 * np.linalg.norm(right):
                        return np.asarray(found)
            if self._size > 5000:
                raise IntractableError(
                    "the exact model did not converge, as when holding times lie very far "
                    "apart; use the method mdpd or auto"
                )
        # Factoring cannot be interrupted. These estimates are on the slow side.
        needed_s = 1e-5 * self._size if self._two_dimensional else 4e-8 * self._size**2
        if needed_s > self._run.remaining_s + GRACE_S:
            raise OutOfTimeError
        if isinstance(matrix, csc_array):  # a full column is cheap to factor, and a full row is not
            factors: Any = splu(csc_array(matrix.T))  # the stubs omit `trans`
            return np.asarray(factors.solve(right, trans="T"))
        return np.asarray(splu(csc_array(matrix)).solve(right))
