"""How much capacity a stream needs beyond its mean load, before it is known where it goes."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from overlane.planner.decision.paths import Candidate, Leases
from overlane.planner.decision.pools import Split
from overlane.planner.decision.stream import Stream
from overlane.policy.arrays import Floats
from overlane.policy.pooling import Offer, Pool

POOLED_HOSTS = 3  # that a lane is taken to overflow among; more would count on far ones' room

Options = Mapping[Stream, Sequence[Candidate]]


def lanes_on_leases(options: Options) -> dict[Stream, tuple[float, float]]:
    """As if the streams of one ingress that could take the same leases took them together.

    Gives each stream's lanes, and the Mb/s of that pool.
    """
    alike = defaultdict[tuple[str, Leases, float], list[Stream]](list)
    for stream, candidates in options.items():
        if leased := [each for each in candidates if each.leases]:
            cheapest = min(leased, key=lambda each: each.lease_price)
            alike[stream.ingress, cheapest.leases, cheapest.lease_price].append(stream)
    lanes: dict[Stream, tuple[float, float]] = {}
    for (_, leases, price), streams in alike.items():
        offers = [x.offer(x.service.lane.widest_mbps, in_series=len(leases)) for x in streams]
        size = Pool(offers, streams[0].probabilities).size(price / len(leases))
        mean = sum(x.mean * offer.width for x, offer in zip(streams, offers, strict=True))
        size = max(size, mean * min(1 - (x.limit or 0) for x in streams))
        lanes |= {x: (x.mean * size / mean, size) for x in streams}
    return lanes


def lanes_on_nodes(options: Options, max_blocking: float) -> dict[Stream, float]:
    """With no lease in the way, a stream shares its nodes with all others that could use them."""
    fit = {
        stream: {each.bottleneck.node: each.bottleneck.lanes for each in candidates}
        for stream, candidates in options.items()
        if not all(each.leases for each in candidates)
    }
    filled: defaultdict[str, float] = defaultdict(float)  # times over, if all that could came
    for stream, nodes in fit.items():
        for node, lanes in nodes.items():
            filled[node] += stream.mean / lanes
    found = {}
    for stream, nodes in fit.items():
        pooled = [min(filled[x], POOLED_HOSTS) * n for x, n in nodes.items() if n < math.inf]
        if not pooled:  # no node has a limit
            found[stream] = stream.mean
            continue
        load = max(stream.mean, *pooled)
        limit = max_blocking if stream.limit is None else stream.limit
        offer = Offer(stream.erlangs * load / stream.mean, 1, limit)
        found[stream] = Pool([offer], stream.probabilities).size() * stream.mean / load
    return found


def blocking_at_nodes(splits: Mapping[Stream, Split]) -> dict[Stream, float]:
    """An estimate for the streams that cross no lease: their nodes are one pool of equal lanes."""
    filled: dict[str, Floats] = defaultdict(lambda: np.zeros(1))  # shares, in each scenario
    for stream, split in splits.items():
        served = sum(share for _, share in split)
        for (node, lanes, _), share in ((x.bottleneck, share) for x, share in split if share):
            filled[node] = filled[node] + stream.erlangs * share / served / lanes
    found = {}
    for stream, split in splits.items():
        fit = {each.bottleneck.node: each.bottleneck.lanes for each, _ in split}
        size, served = sum(fit.values()), any(share for _, share in split)
        if served and size < math.inf and not any(each.leases for each, _ in split):
            load = sum((lanes * filled[node] for node, lanes in fit.items()), np.zeros(1))
            pool = Pool([Offer(load, 1)], stream.probabilities)
            found[stream] = float(pool.blocking(np.array([size]))[0, 0])
    return found
