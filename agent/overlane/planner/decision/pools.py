"""Leases that carry the same streams, or stand in for each other, sized together.

A stream with one path meets each of its leases in turn, beside whatever else crosses it. A stream
with several overflows from one to the next, so their first leases are one pool, their second
leases another, and so on. Each direction is a pool of its own.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from overlane.model.catalog import Lease
from overlane.planner.decision.paths import Candidate
from overlane.planner.decision.stream import Stream
from overlane.policy.pooling import Offer, Pool

Direction = tuple[str, bool]  # a lease's name, and whether from its first end to its second
Split = Sequence[tuple[Candidate, float]]  # a stream's paths, and its share on each

_NO_LEASE: Direction = "", True


@dataclass
class _Group:
    """The streams that are offered to one pool, and the Mb/s that they put on each member."""

    streams: list[Stream] = field(default_factory=list)
    offers: list[Offer] = field(default_factory=list)
    loads: defaultdict[Direction, float] = field(default_factory=lambda: defaultdict(float))
    sizes: dict[Direction, float] = field(default_factory=dict)

    @cached_property
    def pool(self) -> Pool:
        return Pool(self.offers, self.streams[0].probabilities)


class LeasePools:
    """Owns the pools, and says what each lease needs and what any size would refuse."""

    def __init__(self, leases: Mapping[str, Lease], splits: Mapping[Stream, Split]) -> None:
        self._leases = leases
        self._groups = defaultdict[frozenset[Direction], _Group](_Group)
        for stream, split in splits.items():
            self._add(stream, [(candidate, share) for candidate, share in split if share])
        self._needed: defaultdict[Direction, float] = defaultdict(float)
        self.streams_on: defaultdict[str, list[Stream]] = defaultdict(list)
        for group in self._groups.values():
            group.sizes = self._apportion(group)
            for direction, mbps in group.sizes.items():
                self._needed[direction] += mbps
                crossing = self.streams_on[direction[0]]
                crossing += [stream for stream in group.streams if stream not in crossing]

    def needed_mbps(self, lease: str) -> float:
        return max(self._needed.get((lease, way), 0.0) for way in (True, False))

    def blocking(self, sizes: Mapping[str, float]) -> dict[Stream, float]:
        """With leases of these sizes. Pools that share a lease share it as they need it."""
        worst = defaultdict[Stream, dict[frozenset[str], float]](dict)
        for members, group in self._groups.items():
            size = sum(
                mbps * (1 if x == _NO_LEASE else sizes[x[0]] / self._needed[x])
                for x, mbps in group.sizes.items()
                if mbps
            )
            names = frozenset(name for name, _ in members)
            found = group.pool.blocking(np.array([size]))[:, 0].tolist()
            for stream, blocking in zip(group.streams, found, strict=True):
                # A lane takes both directions at once, so only the fuller one counts.
                worst[stream][names] = max(blocking, worst[stream].get(names, 0))
        return {s: 1 - math.prod(1 - b for b in each.values()) for s, each in worst.items()}

    def _add(self, stream: Stream, split: Split) -> None:
        lane, depth = stream.service.lane, max((len(x.leases) for x, _ in split), default=0)
        for hop in range(depth):
            for width, forward in ((lane.request_mbps, True), (lane.reply_mbps, False)):
                shares: defaultdict[Direction, float] = defaultdict(float)
                for candidate, share in split if width else ():
                    if hop < len(candidate.leases):
                        name, way = candidate.leases[hop]
                        shares[name, way == forward] += share
                    else:
                        shares[_NO_LEASE] += share
                if shares:
                    group = self._groups[frozenset(shares)]
                    group.streams.append(stream)
                    group.offers.append(stream.offer(width, in_series=depth))
                    for direction, share in shares.items():
                        group.loads[direction] += share * stream.mean * width

    def _apportion(self, group: _Group) -> dict[Direction, float]:
        """By the solver's shares. The dearest member is there for what the others cannot take."""

        def price(direction: Direction) -> float:
            return self._leases[direction[0]].cost_per_mbps_hour if direction != _NO_LEASE else -1

        *others, dearest = sorted(group.loads, key=lambda each: (price(each), each))
        pool, sizes = group.pool, {}
        size = max(pool.size(price(dearest)), pool.widest)
        offered = sum(s.mean * x.width for s, x in zip(group.streams, group.offers, strict=True))
        for each in others:
            sizes[each] = round(size * group.loads[each] / offered / pool.unit) * pool.unit
            if each != _NO_LEASE:
                most = self._leases[each[0]].bound(sizes[each])
                sizes[each] = min(sizes[each], math.floor(most / pool.unit + 1e-9) * pool.unit)
        served = min(1.0, sum(group.loads.values()) / offered + 1e-6)
        rest = (size if served == 1 else size * served) - sum(sizes.values())
        return sizes | {dearest: max(0, math.ceil(rest / pool.unit - 1e-6)) * pool.unit}
