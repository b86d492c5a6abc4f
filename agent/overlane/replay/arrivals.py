"""Traces as single arrivals, and as the true load of each period."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from overlane.planner.snapshot import StreamKey
from overlane.policy.arrays import Floats
from overlane.replay.scenario import Trace

ROWS_AT_ONCE = 64  # of a trace, whose arrivals are drawn together and held in memory

Arrival = tuple[float, float, StreamKey]  # when it comes, and for how long it would stay


def arrivals(traces: Sequence[Trace], seed: int) -> Iterator[Arrival]:
    """In order of time. What a trace's later rows hold changes nothing before them."""
    return heapq.merge(
        *(_draw(trace, np.random.default_rng([seed, n])) for n, trace in enumerate(traces))
    )


def _draw(trace: Trace, random: np.random.Generator) -> Iterator[Arrival]:
    """A fraction of an arrival is carried over to the next row."""
    counts = np.diff(np.floor(np.cumsum(trace.arrivals) + 0.5), prepend=0).astype(int)
    key, lengths_s = (trace.ingress, trace.service), np.diff(trace.times_s)
    for first in range(0, len(counts), ROWS_AT_ONCE):
        some = counts[first : first + ROWS_AT_ONCE]
        rows = first + np.repeat(np.arange(len(some)), some)
        place, length = random.random((len(rows), 2)).T
        at_s = trace.times_s[rows] + place * lengths_s[rows]
        order = np.argsort(at_s)
        holding_s = -trace.holding_s * np.log1p(-length[order])
        yield from (
            (*each, key) for each in zip(at_s[order].tolist(), holding_s.tolist(), strict=True)
        )


def true_demand(traces: Sequence[Trace], edges_s: Floats) -> dict[StreamKey, Floats]:
    """Two rows for each stream: its arrivals a second in each period, and its erlangs."""
    found = defaultdict[StreamKey, Floats](lambda: np.zeros((2, len(edges_s) - 1)))
    for trace in traces:
        so_far = np.interp(edges_s, trace.times_s, np.cumsum(np.append(0, trace.arrivals)))
        rate = np.maximum(0, np.diff(so_far)) / np.diff(edges_s)
        found[trace.ingress, trace.service] += (rate, rate * trace.holding_s)
    return dict(sorted(found.items()))
