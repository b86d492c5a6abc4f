"""Which of its candidate paths each stream may be given, and where its lanes go now."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from overlane.planner.decision.paths import Candidate, CandidatePaths, Path
from overlane.planner.decision.stream import Stream
from overlane.planner.snapshot import Snapshot, StreamKey

MIN_FIXED_ERLANGS = 0.5  # on one path; less is a stray lane, and keeps no node awake
MIN_ERLANGS = 1e-6  # a stream with less needs only a path, and no room on it


class Choices:
    """Holds the options of the streams that have any demand and any path."""

    def __init__(
        self, snapshot: Snapshot, streams: Sequence[Stream], paths: CandidatePaths
    ) -> None:
        self._snapshot = snapshot
        self._paths = paths
        self._seen = defaultdict[StreamKey, dict[Path, float]](dict)  # erlangs
        for demand in (x for x in snapshot.demands if x.path):
            self._seen[demand.ingress, demand.service][demand.path] = demand.erlangs
        options = {x: self._candidates(x) for x in streams if x.mean > MIN_ERLANGS}
        for name in {x.service.name for x in options if x.service.max_instances}:
            own = {x: some for x, some in options.items() if x.service.name == name}
            hosts = self._hosts_within_limit(name, own)
            options |= {x: [c for c in some if c.path[-1] in hosts] for x, some in own.items()}
        self.options = {stream: some for stream, some in options.items() if some}

    def in_use(self, stream: Stream) -> dict[Path, float]:
        """The share of its lanes on each path, if it has had any or has been steered."""
        preferred = self._snapshot.preferences.get(stream.key, ())[:1]
        weights = self._seen[stream.key] or dict.fromkeys(preferred, 1.0)
        return {path: weight / sum(weights.values()) for path, weight in weights.items()}

    def fixed_shares(self, stream: Stream) -> list[tuple[float, Candidate | None]]:
        """Shares of it, each with the path that it takes whatever is decided, if that has room.

        Lanes that cannot be steered go where they have gone, and leases must follow them.
        """
        candidates, in_use = self.options[stream], self.in_use(stream)
        if self._snapshot.steers(*stream.key) or not any(each.leases for each in candidates):
            return [(1.0, None)]
        seen = {x: in_use[x.path] for x in candidates if x.path in in_use} or {candidates[0]: 1}
        least = min(max(seen.values()), MIN_FIXED_ERLANGS / stream.mean)
        seen = {x: share for x, share in seen.items() if share >= least}
        return [(share / sum(seen.values()), x) for x, share in seen.items()]

    def has_failed(self, candidate: Candidate) -> bool:
        """Whether a node of it could not be woken lately, or a lease of it not be grown."""
        failed = self._snapshot.failed
        return bool(failed) and not failed.isdisjoint(
            [*(f"node/{x}" for x in candidate.path), *(f"lease/{x}" for x, _ in candidate.leases)]
        )

    def _candidates(self, stream: Stream) -> list[Candidate]:
        """What is in place stays an option, even if a search would no longer find it."""
        found, key = self._paths.of(stream.ingress, stream.service), stream.key
        known = {candidate.path for candidate in found}
        steers = self._snapshot.steers(*key)
        in_place = self._snapshot.preferences.get(key, ()) if steers else self._seen[key]
        others = (self._paths.if_usable(x, stream.service) for x in in_place if x not in known)
        return [*found, *filter(None, others)]

    def _hosts_within_limit(self, name: str, options: dict[Stream, list[Candidate]]) -> set[str]:
        """Those that run it, then those that reach the most of its demand, then the cheapest."""
        snapshot, reached = self._snapshot, Counter[str]()
        cost = defaultdict[str, float](float)
        for stream, candidates in options.items():
            prices: dict[str, float] = {}
            for each in candidates:
                price = each.lease_price * stream.service.lane.widest_mbps
                price += snapshot.lane_cost_per_hour(stream.service, each.path)
                prices[each.path[-1]] = min(price, prices.get(each.path[-1], price))
            reached.update(prices.keys())
            for host, price in prices.items():
                cost[host] += price * stream.mean

        def rank(host: str) -> tuple[bool, int, float, str]:
            runs = name in snapshot.nodes[host].usage.instances
            return not runs, -reached[host], cost[host] + snapshot.cost_per_hour(host), host

        return set(sorted(reached, key=rank)[: snapshot.services[name].max_instances])
