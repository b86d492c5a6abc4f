"""How much room a stream needs beyond its mean load, before it is known where it goes."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from overlane.model.catalog import Service
from overlane.planner.decision.paths import Candidate, Leases
from overlane.planner.decision.pools import Split
from overlane.planner.decision.stream import Stream
from overlane.planner.snapshot import Snapshot
from overlane.policy.pooling import Offer, Pool

POOLED_HOSTS = 3  # that a lane is taken to overflow among; more would count on far ones' room

Options = Mapping[Stream, Sequence[Candidate]]


def lanes_that_fit(snapshot: Snapshot, host: str, service: Service) -> float:
    free = snapshot.nodes[host].limits.minus(service.instance_need)
    each = zip(free, service.host_need, strict=True)
    return min((max(has, 0) / need for has, need in each if need), default=math.inf)


def lanes_on_leases(options: Options) -> dict[Stream, float]:
    """As if the streams of one ingress that could take the same leases took them together."""
    alike = defaultdict[tuple[str, Leases, float], list[Stream]](list)
    for stream, candidates in options.items():
        if leased := [each for each in candidates if each.leases]:
            cheapest = min(leased, key=lambda each: each.lease_price)
            alike[stream.ingress, cheapest.leases, cheapest.lease_price].append(stream)
    lanes: dict[Stream, float] = {}
    for (_, leases, price), streams in alike.items():
        offers = [x.offer(x.service.lane.widest_mbps, in_series=len(leases)) for x in streams]
        size = Pool(offers, streams[0].probabilities).size(price / len(leases))
        mean = sum(x.mean * offer.width for x, offer in zip(streams, offers, strict=True))
        lanes |= {x: x.mean * max(size / mean, 1 - (x.limit or 0)) for x in streams}
    return lanes


def lanes_on_nodes(snapshot: Snapshot, options: Options) -> dict[Stream, float]:
    """With no lease in the way, a stream shares its hosts with all others that could use them."""
    fit = {
        stream: {x.path[-1]: lanes_that_fit(snapshot, x.path[-1], stream.service) for x in paths}
        for stream, paths in options.items()
        if not all(each.leases for each in paths)
    }
    hosts_full: defaultdict[str, float] = defaultdict(float)  # if all that could came there
    for stream, hosts in fit.items():
        for host, lanes in hosts.items():
            hosts_full[host] += stream.mean / lanes if lanes else 0
    found = {}
    for stream, hosts in fit.items():
        pooled = [min(hosts_full[h], POOLED_HOSTS) * n for h, n in hosts.items() if n < math.inf]
        if not pooled:  # no host has a limit
            found[stream] = stream.mean
            continue
        load = max(stream.mean, *pooled)
        limit = snapshot.config.max_blocking if stream.limit is None else stream.limit
        offer = Offer(stream.erlangs * load / stream.mean, 1, limit)
        found[stream] = Pool([offer], stream.probabilities).size() * stream.mean / load
    return found


def blocking_at_hosts(snapshot: Snapshot, splits: Mapping[Stream, Split]) -> dict[Stream, float]:
    """An estimate for the streams that cross no lease: their hosts are one pool of equal lanes."""
    used: dict[str, dict[Stream, float]] = defaultdict(dict)  # the share of each host, by stream
    for stream, split in splits.items():
        for candidate, share in split:
            host = candidate.path[-1]
            fit = max(lanes_that_fit(snapshot, host, stream.service), 1e-9)
            used[host][stream] = used[host].get(stream, 0) + share / fit
    found = {}
    for stream, split in splits.items():
        fits = {x.path[-1]: lanes_that_fit(snapshot, x.path[-1], stream.service) for x, _ in split}
        size, served = sum(fits.values()), sum(share for _, share in split)
        if served and size < math.inf and not any(x.leases for x, _ in split):
            loads = (fits[h] * part * s.erlangs for h in fits for s, part in used[h].items())
            pool = Pool([Offer(sum(loads, np.zeros(1)) / served, 1)], stream.probabilities)
            found[stream] = float(pool.blocking(np.array([size]))[0, 0])
    return found
