"""The steps toward a target that are safe now, and worth taking."""

from collections.abc import Iterator, Mapping, Sequence

from overlane.planner.actions import Action, action
from overlane.planner.decision.paths import Candidate, Path
from overlane.planner.decision.standby import can_sleep
from overlane.planner.decision.stream import Stream, mean_blocking, mean_by_load
from overlane.planner.decision.target import Target

MAX_PREFERRED = 16  # paths for one service, each of which a refused lane has tried in turn
NEW_PERIODS = 5  # a lease that nothing could use may just be new, until so many have had demand


class Changes:
    """Holds a plan's actions, and the leases and nodes that they leave."""

    def __init__(self, target: Target, options: Mapping[Stream, Sequence[Candidate]]) -> None:
        self._target, self._options = target, options
        snapshot = self._snapshot = target.snapshot
        self._now = {name: snapshot.leases[name].limit_mbps for name in target.sizes}
        self._considered = {x for some in options.values() for c in some for x, _ in c.leases}
        self._held_by_use: set[str] = set()  # leases that would shrink further but for their lanes
        self.sizes = {name: self._next_size(name) for name in target.sizes}
        woken = target.awake & snapshot.in_state("standby")
        has_evidence = snapshot.complete and (options or snapshot.history_s)
        unwanted = snapshot.in_state("awake") - target.awake if has_evidence else set()
        # Lanes are not moved onto a node before it has come back.
        asleep = can_sleep(snapshot, unwanted, snapshot.in_state("awake"), self.sizes)
        self.awake = (snapshot.in_state("awake", "draining") | woken) - set(asleep)
        self.leaving = sorted(
            name for name in unwanted & self.awake if snapshot.cost_per_hour(name)
        )
        self.blocking = target.blocking(self.sizes)
        self.actions = [
            *map(self._wake, sorted(woken)),
            *self._resizes(),
            *filter(None, map(self._steer, options)),
            *map(self._standby, asleep),
        ]

    def _next_size(self, name: str) -> float:
        snapshot, config = self._snapshot, self._snapshot.config
        lease, now, wanted = snapshot.leases[name], self._now[name], self._target.sizes[name]
        if wanted >= now:
            return wanted
        seasoned = snapshot.history_s >= min(config.hour_s, NEW_PERIODS * config.every_s)
        is_known = snapshot.complete and snapshot.nodes.keys() >= set(lease.between)
        if not (is_known and (seasoned or name in self._considered)):
            return now
        # With no demand at all, nothing says which lease the first lane will need.
        idle = not self._options and self._target.awake.issuperset(lease.between)
        kept = max(self._target.reserved_mbps.get(name, 0), idle * lease.step_mbps)
        wanted = min(now, max(wanted, lease.covering(kept)))
        streams = self._target.pools.streams_on.get(name, [])
        rounding = max((x.service.lane.widest_mbps for x in streams), default=0)
        beyond_noise = now - (0 if any(x.moving for x in streams) else rounding)
        beyond_noise *= 1 - mean_by_load({x: x.tolerance for x in streams})
        if not (lease.cost_per_mbps_hour and wanted < beyond_noise):
            wanted = min(now, lease.bound(now))
        if wanted == now:
            return now
        covering = lease.covering(max(wanted, used := snapshot.used_mbps(name)))
        if used > wanted:
            self._held_by_use.add(name)
        return min(now, covering) if covering >= used - 1e-9 else now

    def _resizes(self) -> Iterator[Action]:
        changed = [name for name in sorted(self.sizes) if self.sizes[name] != self._now[name]]
        blocking_now = self._target.pools.blocking(self._now) if changed else {}
        for name in changed:
            now, then = self._now[name], self.sizes[name]
            streams = self._target.pools.streams_on.get(name, [])
            before, after = (mean_blocking(x, streams) for x in (blocking_now, self.blocking))
            cost = (then - now) * self._snapshot.leases[name].cost_per_mbps_hour
            money = f"{'costs' if cost >= 0 else 'saves'} {abs(cost):.4g} an hour"
            gain = f"blocking {before:.1%} to {after:.1%}; {money}" if streams else money
            earned = (before - after) * sum(stream.revenue_per_hour for stream in streams)
            fields = {"between": name.split("/"), "from_mbps": now, "to_mbps": then}
            why = self._why_resize(name, streams, before)
            yield action("resize-lease", why, gain, earned - cost, **fields)

    def _why_resize(self, name: str, streams: Sequence[Stream], blocking: float) -> str:
        now, lease = self._now[name], self._snapshot.leases[name]
        if now != lease.bound(now):
            return "it is beyond its `min_mbps` or `max_mbps`"
        if not streams and self.sizes[name] > now:
            return "open lanes that have lost their way need it"
        if not streams:
            return "no new lanes are meant to take it"
        if self.sizes[name] < now:
            offered = sum(stream.mean * stream.service.lane.widest_mbps for stream in streams)
            return f"its lanes are expected to offer {offered:.3g} Mb/s, and the rest is not needed"
        limit = min((x.limit for x in streams if x.limit is not None), default=1)
        if blocking > limit:
            return f"it would refuse {blocking:.1%} of lanes, and the aim is {100 * limit:.2g}%"
        return "more capacity serves its lanes' limits and charges better"

    def _steer(self, stream: Stream) -> Action | None:
        key = stream.key
        now = self._snapshot.preferences.get(key, ())
        paths = self._preferred(stream, now) if self._snapshot.steers(*key) else ()
        if paths == now:
            return None
        why = "these are the cheapest ways within its SLA" if paths else "its paths cost the same"
        gain = f"new lanes go to {', '.join(dict.fromkeys(x[-1] for x in paths)) or 'any host'}"
        fields = {"ingress": key[0], "service": key[1], "paths": list(map(list, paths))}
        return action("steer", why, gain, 0, **fields)

    def _preferred(self, stream: Stream, now: Sequence[Path]) -> tuple[Path, ...]:
        """Empty where there is no choice, or no money in it: OSP packs lanes better."""
        target, options, cost = self._target, self._options[stream], self._snapshot.cost_per_hour
        by_use = {x: target.price_of_use(stream, x) for x in options}
        matters = any(
            x.leases or by_use[x] or any(map(cost, x.path[1:] or x.path)) for x in options
        )
        if len(options) < 2 or not matters:
            return ()
        shares = dict(target.splits[stream])

        def order(candidate: Candidate) -> tuple[float, bool, bool, int, float]:
            # A lease that is tried first stays full, so it could never shrink.
            emptying = any(name in self._held_by_use for name, _ in candidate.leases)
            place = now.index(candidate.path) if candidate.path in now else len(now)
            return by_use[candidate], not shares[candidate], emptying, place, -shares[candidate]

        return tuple(candidate.path for candidate in sorted(shares, key=order)[:MAX_PREFERRED])

    def _wake(self, name: str) -> Action:
        cost = self._snapshot.cost_per_hour(name)
        why = "the expected demand needs it, or is served more cheaply with it"
        return action("wake", why, f"more capacity, for {cost:g} an hour", -cost, node=name)

    def _standby(self, name: str) -> Action:
        cost = self._snapshot.cost_per_hour(name)
        why = "the other nodes can serve the demand within every SLA"
        return action("standby", why, f"saves {cost:g} an hour", cost, node=name)
