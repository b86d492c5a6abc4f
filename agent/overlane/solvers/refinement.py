"""Colour refinement with individualisation, which tells a graph's vertices apart by structure.

A colour is a hash of a vertex's traits and its neighbours' colours, so no numbering affects it.
Vertices that keep one colour are as a rule symmetric. One of them is then individualised, which
means given a colour of its own, so that the rest follow one consistent choice.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from overlane.solvers.kind import Indices, Mask

Colours = NDArray[np.uint64]

# Work is counted in matrix cells, and not in time, so that the colours never depend on the machine.
MAX_WORK = 200_000_000  # about 0.2 s; more serves only large problems with many symmetric parts
WORK_PER_ROUND = 50_000  # NumPy's overhead
WORK_PER_VERTEX = 40  # hashing and sorting it
MIN_ROUNDS = 16  # however large the graph; one without symmetry needs about four
MAX_TRIED = 16  # of a larger class of tied vertices, the first is individualised without a trial


@dataclass(frozen=True)
class Graph:
    """A graph with coloured vertices, plain edges, and dense blocks of weighted edges."""

    colours: Colours
    tails: Indices
    heads: Indices
    blocks: Sequence[tuple[Indices, Indices, Colours]]  # row vertices, column vertices, weights


def hashed(numbers: ArrayLike) -> Colours:
    """Scatters whole numbers over 64 bits, so that different sums of them almost never agree."""
    bits: Colours = np.asarray(numbers).astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):  # any large odd ones would do
        bits *= np.uint64(multiplier)
        bits ^= bits >> np.uint64(31)
    return bits


def coloured(part: int, size: int, keys: Iterable[NDArray[Any]] = ()) -> Colours:
    """The first colours of one part's vertices, from whole numbers such as ranks."""
    colours = hashed(np.full(size, part))
    for key in keys:
        colours = hashed(colours + key.astype(np.uint64))
    return colours


def numbered(*sizes: int) -> list[Indices]:
    """The vertices of parts of these sizes."""
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))


class Refinement:
    """Holds a graph's refined colours, and the step at which each vertex was individualised."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        cells = sum(weights.size for _, _, weights in graph.blocks)
        work = WORK_PER_ROUND + WORK_PER_VERTEX * len(graph.colours) + 2 * cells
        self._rounds_left = max(MIN_ROUNDS, MAX_WORK // work)
        self._steps = 0
        self.chosen_at = np.full(len(graph.colours), np.inf)
        self.colours = self._refined(graph.colours)

    def separate(self, among: Indices) -> None:
        """Individualises until each of these vertices has a colour of its own."""
        while len(tied := among[_largest_tie(self.colours[among])]) > 1:
            if self._rounds_left <= 0:
                self._choose(among, self._individualised(among))
                return
            classes = _classes(self.colours[among])
            # Equal colours do not prove symmetry, so a small class is tried vertex by vertex.
            tried = tied if len(tied) <= min(MAX_TRIED, self._rounds_left // 8) else tied[:1]
            trials = [self._individualised(vertex) for vertex in tried[:, None]]
            best = int(np.argmin([colours.sum() for colours in trials]))
            self._choose(tried[best, None], trials[best])
            if len(tied) > MAX_TRIED and _classes(self.colours[among]) == classes + 1:
                # One told none of the others apart, so they are taken to be interchangeable.
                self._choose(tied[1:], self._individualised(tied[1:]))

    def order(self, vertices: Indices, rank: Indices) -> Indices:
        """Their positions, sorted by rank and then by structure."""
        order: Indices = np.lexsort((self.colours[vertices], self.chosen_at[vertices], rank))
        return order

    def _choose(self, vertices: Indices, colours: Colours) -> None:
        self.chosen_at[vertices] = self._steps + np.arange(len(vertices))
        self._steps += len(vertices)
        self.colours = colours

    def _individualised(self, vertices: Indices) -> Colours:
        colours = self.colours.copy()
        colours[vertices] += hashed(np.arange(len(vertices)))
        return self._refined(colours)

    def _refined(self, colours: Colours) -> Colours:
        """Repeats until no class splits."""
        classes = _classes(colours)
        while True:
            colours = self._next_colours(colours)
            self._rounds_left -= 1
            if classes == (classes := _classes(colours)) or self._rounds_left < -MIN_ROUNDS:
                return colours

    def _next_colours(self, colours: Colours) -> Colours:
        graph, sent, sums = self._graph, hashed(colours), colours.copy()
        np.add.at(sums, graph.tails, sent[graph.heads])
        np.add.at(sums, graph.heads, sent[graph.tails])
        for rows, columns, weights in graph.blocks:
            sums[rows] += np.einsum("ij,j->i", weights, sent[columns])
            sums[columns] += np.einsum("ij,i->j", weights, sent[rows])
        return hashed(sums)


def _classes(colours: Colours) -> int:
    return int(np.count_nonzero(np.diff(np.sort(colours)))) + 1


def _largest_tie(colours: Colours) -> Mask:
    _, classes, sizes = np.unique(colours, return_inverse=True, return_counts=True)
    largest: Mask = classes == (sizes.argmax() if len(sizes) else 0)
    return largest
