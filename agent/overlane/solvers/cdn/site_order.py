"""The order in which `greedy` switches sites off. No name or position in the file affects it."""

import numpy as np
from numpy.typing import NDArray

from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.recourse import serial_matmul
from overlane.solvers.kind import Floats, Indices, SolverRun

TIE = 1e-12  # relative: figures closer than this differ only by the rounding of their sums
MAX_COMPARED = 16  # sites that look alike; comparing more would take longer than the method

Hashes = NDArray[np.uint64]


def near_demand_mbps(network: Network, run: SolverRun) -> Floats:
    """Step 1's priority: the expected demand that each physical site could serve from near."""
    physical = slice(network.physical)
    near = network.near[physical].T.astype(float)
    within_reach = serial_matmul(network.period_demand_mbps, near, run)
    return network.weight @ np.minimum(within_reach, network.capacity_mbps[physical])


def least_useful_first(network: Network, run: SolverRun) -> Indices:
    """By priority. Among equals the dearest goes first, and then the smallest."""
    capacity_mbps = network.capacity_mbps[: network.physical]
    keys = [_ranks(near_demand_mbps(network, run)), -network.install_cost, capacity_mbps]
    rank = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    if len(set(rank)) == len(rank):
        return rank.argsort()
    return _Colouring(network, rank, run).order()


class _Colouring:
    """Orders sites of equal rank by their place in the problem, with colour refinement.

    A colour is a hash of the figures of a site, consumer or period, and of its neighbours' colours.
    """

    def __init__(self, network: Network, rank: Indices, run: SolverRun) -> None:
        self._rank, self._run = rank, run
        self._near = network.near.astype(np.uint64)
        self._demand = _hashed(_ranks(network.period_demand_mbps))
        self._periods = _hashed(_ranks(network.weight))
        self._sites = _hashed(
            np.append(rank, np.full(len(network.price), len(rank))),
            network.tier,
            _ranks(network.capacity_mbps),
        )
        # Twins have the same figures and near consumers, so their order cannot matter.
        first: dict[tuple[int, bytes], int] = {}
        twins = zip(rank.tolist(), map(np.ndarray.tobytes, network.near), strict=False)
        self._twin = np.array([first.setdefault(key, site) for site, key in enumerate(twins)])

    def order(self) -> Indices:
        colours, left = self._refined(self._sites), np.unique(self._twin)
        order: list[int] = []
        while left.size:
            tied = left[self._rank[left] == self._rank[left].min()]
            tied = tied[colours[tied] == colours[tied].min()]
            site = tied[0]
            if len(tied) > 1:
                # Even among symmetric sites, the first choice decides how the others compare.
                outcomes = {s: self._singled_out(colours, s) for s in tied[:MAX_COMPARED]}
                site = min(outcomes, key=lambda s: int(outcomes[s].sum()))
                colours = outcomes[site]
            order += np.flatnonzero(self._twin == site).tolist()
            left = left[left != site]
        return np.array(order, np.intp)

    def _singled_out(self, colours: Hashes, site: int) -> Hashes:
        marked = np.zeros(len(colours), np.intp)
        marked[np.flatnonzero(self._twin == site)] = 1
        return self._refined(_hashed(colours, marked))

    def _refined(self, sites: Hashes) -> Hashes:
        """The sites' colours, once another round tells nothing more apart."""
        consumers, periods, known = np.zeros(self._near.shape[1], np.uint64), self._periods, -1
        while (count := sum(len(np.unique(part)) for part in (sites, consumers, periods))) > known:
            self._run.raise_if_over()
            consumers = _hashed(consumers, sites @ self._near, periods @ self._demand)
            periods = _hashed(periods, self._demand @ consumers)
            sites, known = _hashed(sites, self._near @ consumers), count
        return sites


def _ranks(values: Floats) -> Indices:
    """Each value's place among the distinct ones, which no unit changes."""
    distinct, index = np.unique(values, return_inverse=True)
    rises = np.append(False, distinct[1:] > distinct[:-1] * (1 + TIE))
    return rises.cumsum()[index].reshape(values.shape)


def _hashed(*parts: Hashes | Indices) -> Hashes:
    """One hash for each element. The constants are those of the SplitMix64 generator."""
    state = np.zeros(parts[0].shape, np.uint64)
    for part in parts:
        state += part.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state
