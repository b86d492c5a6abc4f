"""The Erlang fixed point, or reduced-load approximation: each link blocks independently."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array

from overlane.solvers.kind import SolverRun
from overlane.solvers.teletraffic.erlang import erlang_b, kaufman_roberts
from overlane.solvers.teletraffic.moves import branch
from overlane.solvers.teletraffic.network import Array, Network

MIN_PASSING = 1e-15  # the share that passes a link with no room; above zero, so that it has a log
MAX_ROUNDS = 400  # bounds the time spent on capacities that never converge
_ACCELERATED_ROUNDS = 60  # if Anderson acceleration has failed by then, damping takes over
_ANDERSON_DEPTH = 4  # earlier iterates to mix; each adds a row to every round's linear system


@dataclass(frozen=True)
class Equilibrium:
    """The loads and blocking that `FixedPoint` found, with a column for each set of capacities."""

    exponent: Array  # of each link class: -log(1 - blocking), which adds up along a route
    offered: Array  # to each link class, in erlangs
    carried: Array  # on each route, as a share of its stream
    blocking: Array  # of each stream
    converged: Array


class FixedPoint:
    """Estimates a network's blocking when each call takes the first of its routes with room.

    Arrays have a column for each set of capacities, so that a search can try thousands at once.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        network.deadline.check()
        classes, self._own = len(network.class_link), network.route_classes
        self._loading = csr_array(self._own.T * network.load[None, network.route_stream])
        # A route is used when it has room and each earlier one is blocked on a link of its own.
        routes = np.arange(len(network.routes))
        first = np.flatnonzero(network.is_first_route)[network.is_first_route.cumsum() - 1]
        later, rank = branch(routes - first)
        earlier = self._own[first[later] + rank]
        self._earlier_classes = csr_array(earlier - earlier * self._own[later])
        pairs = np.arange(len(rank))
        entries = np.ones(len(pairs)), (later, pairs)
        self._route_pairs = csr_array(entries, shape=(len(routes), len(pairs)))

        mixed = np.array([len(network.widths[link]) > 1 for link in network.class_link], dtype=bool)
        self._single, self._mixed = np.flatnonzero(~mixed), np.flatnonzero(mixed)
        self._mixed_links, self._row = np.unique(network.class_link[mixed], return_inverse=True)
        self._widths, self._column = np.unique(network.class_width[mixed], return_inverse=True)
        windows = 16 * network.load_std[self._mixed_links] + 9 * self._widths.max(initial=0)
        self.effort = classes + 0.1 * (len(network.routes) + len(pairs)) + 0.1 * windows.sum()
        """Roughly what a round costs for one column, in evaluations of Erlang B."""

    def class_blocking(self, offered: Array, capacity: Array) -> Array:
        network, single = self.network, self._single
        blocking = np.empty(offered.shape)
        if len(single):
            calls = capacity[network.class_link[single]] // network.class_width[single, None]
            blocking[single] = erlang_b(offered[single], calls)
        if len(self._mixed):
            loads = np.zeros((len(self._mixed_links), offered.shape[1], len(self._widths)))
            loads[self._row, :, self._column] = np.maximum(offered[self._mixed], 1e-200)
            shared = np.gcd.reduce(self._widths)
            room = capacity[self._mixed_links].ravel() // shared
            rows, widths = loads.reshape(len(room), -1), self._widths // shared
            found = kaufman_roberts(rows, widths, room, network.deadline.check)
            blocking[self._mixed] = found.reshape(loads.shape)[self._row, :, self._column]
        return blocking

    def carried(self, exponent: Array) -> Array:
        """Equations 18 and 19 of the adaptation paper, allowing for routes that share links."""
        log_share = -(self._own @ exponent)
        if self._route_pairs.nnz:
            log_share += self._route_pairs @ np.log(self._earlier_blocking(exponent))
        return np.asarray(np.exp(log_share))

    def stream_blocking(self, carried: Array) -> Array:
        blocking = np.maximum(1 - self.network.stream_routes @ carried, 0)
        return np.where(blocking > 1 - 100 * MIN_PASSING, 1.0, blocking)

    def jacobian(self, state: Equilibrium) -> csr_array:
        """How each route's carried share grows with the share that each link class admits."""
        exponent, carried = state.exponent[:, 0], state.carried[:, 0]
        odds = np.exp(-(self._earlier_classes @ exponent)) / self._earlier_blocking(exponent)
        logs = self._own - (self._route_pairs * odds) @ self._earlier_classes
        return csr_array(diags_array(carried) @ logs @ diags_array(np.exp(exponent)))

    def _earlier_blocking(self, exponent: Array) -> Array:
        return np.asarray(np.maximum(-np.expm1(-(self._earlier_classes @ exponent)), 1e-30))

    def solve(
        self,
        capacity: Array,
        run: SolverRun | None = None,
        start: Array | None = None,
        rounds: int = MAX_ROUNDS,
        tolerance: float = 1e-9,
    ) -> Equilibrium:
        """Iterates from an empty network, unless `start` gives the exponents to begin with."""
        capacity = capacity if capacity.ndim == 2 else capacity[:, None]
        shape = (len(self.network.class_link), capacity.shape[1])
        exponent, offered = np.zeros(shape), np.zeros(shape)
        active = np.arange(shape[1])
        guess = np.zeros(shape) if start is None else start
        history: list[tuple[Array, Array]] = []
        for count in range(rounds):
            self.network.deadline.check()
            loads = (self._loading @ self.carried(guess)) * np.exp(guess)
            found = blocking_exponent(self.class_blocking(loads, capacity[:, active]))
            exponent[:, active], offered[:, active] = found, loads
            moving = ~(np.abs(np.exp(-found) - np.exp(-guess)).max(axis=0, initial=0) <= tolerance)
            if not moving.all():
                active, guess, found = active[moving], guess[:, moving], found[:, moving]
                history = [(image[:, moving], error[:, moving]) for image, error in history]
            if not len(active) or (run and run.over):
                break
            if count == 0 and start is None:
                guess = found
            elif count < _ACCELERATED_ROUNDS:
                history = [*history[-_ANDERSON_DEPTH:], (found, found - guess)]
                guess = _anderson(history)
            else:  # damped iteration is slower, but oscillates less
                guess = guess + (0.5 if count < rounds / 2 else 0.2) * (found - guess)
        carried = self.carried(exponent)
        converged = np.ones(shape[1], dtype=bool)
        converged[active] = False
        return Equilibrium(exponent, offered, carried, self.stream_blocking(carried), converged)


def blocking_exponent(blocking: Array) -> Array:
    return np.asarray(-np.log1p(-np.minimum(blocking, 1 - MIN_PASSING)))


def _anderson(history: list[tuple[Array, Array]]) -> Array:
    """Anderson acceleration: mixes recent iterates, as plain iteration can oscillate for ever."""
    image, error = history[-1]
    if len(history) == 1:
        return image
    images = np.stack([image - earlier for earlier, _ in history[:-1]])
    errors = np.stack([error - earlier for _, earlier in history[:-1]])
    normal = np.einsum("ipc,jpc->cij", errors, errors)
    diagonal = np.arange(len(errors))
    normal[:, diagonal, diagonal] = normal[:, diagonal, diagonal] * (1 + 1e-10) + 1e-30
    mix = np.linalg.solve(normal, np.einsum("ipc,pc->ci", errors, error)[..., None])[..., 0]
    guess = image - np.einsum("ipc,ci->pc", images, mix)
    return np.asarray(np.clip(guess, image / 4, np.minimum(4 * image, -np.log(MIN_PASSING))))
