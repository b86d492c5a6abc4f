"""The lanes and paths that begin or end at this node."""

import hashlib
import hmac
import math
import secrets
import time
from collections.abc import Callable
from functools import cached_property

from overlane.hosting.ledger import Grant, Ledger
from overlane.lanes.traffic.forwarder import Forwarder
from overlane.lanes.traffic.path_end import PathEnd, path_cipher
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.policy.routing import measure
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.transport.rate_limiter import RateLimiter
from overlane_protocol import revisions
from overlane_protocol.bundles import PathCipher, read_bundle
from overlane_protocol.frames import Frame, Kind
from overlane_protocol.probes import PathProbe
from overlane_protocol.recovery import DatagramCounts, Deduplicator
from overlane_protocol.udp_fragments import Fragmenter
from overlane_protocol.windows import RoundTrips

PINGS_PER_S = 1000  # over all lanes; beyond 100 lanes each is timed less often
IDLE_REVIEW_S = 2.0  # idle lanes may be thousands, so they are not visited on every sweep
PATH_KEPT_S = 60.0  # the next lane then knows at once whether the path is lossy
IN_USE_S = 10.0  # a lane's SLA is protected for so long after it opens, or last had traffic


class LaneEnd:
    """One end of a reservation: the limits, copies and timings that its connections share."""

    def __init__(self, grant: Grant, service: Service, now: float) -> None:
        self.id = grant.request.id
        self.grant = grant
        self.service = service
        self.at_ingress = grant.before is None
        self.legacy = grant.request.key is None
        self.passes_addresses = False  # of clients, as its host can read them
        self.requests, self.replies = RateLimiter(), RateLimiter()
        self.outbound, self.inbound = self.requests, self.replies
        if not self.at_ingress:
            self.outbound, self.inbound = self.replies, self.requests
        self.reserved_mbps = 0.0
        self.last_mile_ms = 0.0
        self.path: PathEnd | None = None  # unless a node on it is of release 1.0
        self.backup: tuple[str, PathEnd] | None = None
        self.repeating = self.copying = False
        self.path_untested = False  # if so, streams that would stall together repeat
        self.ping_every_s = 0.1
        # The first ping waits, so that a lane of one short connection pays for none.
        self.ping_at = (
            now + 0.1 if self.at_ingress and grant.after and not self.legacy else math.inf
        )
        self.rtts = RoundTrips()
        self.far_counts = DatagramCounts()  # of what the host has received
        self.seen_counts = DatagramCounts()
        self.used_at = now
        self.seen_bytes = 0
        self._stamp_us = 0  # of the latest ping that was answered
        self.update_service(service)

    @cached_property
    def fragmenter(self) -> Fragmenter:
        return Fragmenter(self.at_ingress, bytes.fromhex(self.id))

    @cached_property
    def cipher(self) -> PathCipher | None:
        return path_cipher(key) if (key := self.grant.request.key) else None

    @cached_property
    def deduplicator(self) -> Deduplicator:
        return Deduplicator()

    @property
    def passed_bytes(self) -> int:
        return self.requests.passed_bytes + self.replies.passed_bytes

    @property
    def max_path_ms(self) -> float | None:
        limit_ms = self.service.max_rtt_ms
        return None if limit_ms is None else limit_ms - self.last_mile_ms

    def in_use(self, now: float) -> bool:
        return now - self.used_at < IN_USE_S

    def update_service(self, service: Service) -> None:
        self.service, lane = service, service.lane
        self.reserved_mbps = lane.request_mbps if self.at_ingress else lane.reply_mbps
        self.requests.set_limit(lane.limit_mbps)
        self.replies.set_limit(lane.limit_mbps)

    def copy(self, frame: bytes, now: float) -> None:
        if (self.repeating or self.path_untested) and self.path:
            self.path.repeat(self.id, frame, now)
        if self.backup:
            id, path = self.backup
            path.send(id, frame)
            if path.repeating and not self.repeating:
                path.repeat(id, frame, now)

    def signal(self, frame: bytes) -> None:
        if self.path:
            self.path.send(self.id, frame)

    def begin_ping(self, now: float) -> int:
        self.ping_at = now + self.ping_every_s
        return round(now * 1e6)

    def first_ping(self, stamp_us: int) -> bool:
        """Whether this is the first copy of the ping, or of its answer."""
        first, self._stamp_us = stamp_us > self._stamp_us, max(stamp_us, self._stamp_us)
        return first

    def pong_received(self, stamp_us: int) -> None:
        if self.first_ping(stamp_us):
            now = time.monotonic()
            self.rtts.add((now - stamp_us / 1e6) * 1000, now)


class PathKeys:
    """This ingress's key for each run of each host, to seal what relays must not read."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._secret = secrets.token_bytes(32)

    def for_host(self, host: str) -> bytes | None:
        if self._view.is_legacy(host):
            return None
        return hmac.digest(self._secret, self._view.nodes[host].member.session, hashlib.sha256)


class LaneEnds:
    """Makes each end when it is first needed, and forgets it with its reservation."""

    def __init__(
        self, view: View, ledger: Ledger, catalog: LiveCatalog, forwarder: Forwarder
    ) -> None:
        self.ends: dict[str, LaneEnd] = {}  # by reservation
        self._handlers: dict[int, Callable[[Grant, Frame], None]] = {}  # by kind of bundled frame
        self._view = view
        self._ledger = ledger
        self._services = catalog.services
        self._forwarder = forwarder
        self._paths: dict[tuple[tuple[str, ...], bytes], PathEnd] = {}
        self._review_all_at = 0.0
        self._ping_every_s = 0.1
        forwarder.listen_on_paths(self._bundle_received, self._probed)
        ledger.granted.subscribe(self._granted)
        catalog.changed.subscribe(self._follow_catalog)

    def listen(self, kind: Kind, handler: Callable[[Grant, Frame], None]) -> None:
        """The handler gets the frames of that kind that come in bundles, with their carrier."""
        self._handlers[kind] = handler

    def get(self, reservation: str) -> LaneEnd | None:
        if end := self.ends.get(reservation):
            return end
        grant = self._ledger.grants.get(reservation)
        service = self._services.get(grant.request.service) if grant else None
        if grant is None or service is None or (grant.before and grant.after):
            return None
        now = time.monotonic()
        end = self.ends[reservation] = LaneEnd(grant, service, now)
        host = self._view.nodes.get(grant.request.path[-1])
        end.passes_addresses = host is not None and host.speaks(revisions.CLIENT_ADDRESSES)
        self._review(end, grant, now)
        return end

    def opened(self, reservation: str, last_mile_ms: float) -> None:
        """Tells the path of a new lane's SLA at once, so that queues shrink before it speaks."""
        if end := self.get(reservation):
            end.last_mile_ms = last_mile_ms
            if end.path and end.path.is_quiet and end.max_path_ms:
                end.path.use(end.id, end.max_path_ms)
                self._review_path(end.path, time.monotonic())

    def _follow_catalog(self) -> None:
        for end in self.ends.values():
            if (service := self._services.get(end.service.name, end.service)) is not end.service:
                end.update_service(service)

    async def sweep(self, connected: Callable[[str], bool]) -> None:
        """An end with connections is kept, as its reservation may only have lapsed for a while."""
        now, in_use = time.monotonic(), 0
        if everything := now >= self._review_all_at:
            self._review_all_at = now + IDLE_REVIEW_S
        async for end in in_slices(list(self.ends.values())):
            if (passed := end.passed_bytes) != end.seen_bytes:
                end.seen_bytes, end.used_at = passed, now
            if not (everything or end.in_use(now)):
                continue
            grant = self._ledger.grants.get(end.id)
            if grant is end.grant and end.path and not (everything or passed or end.backup):
                end.path.use(end.id, end.max_path_ms)  # all that a lane needs before it speaks
            elif grant:
                self._review(end, grant, now)
                in_use += now == end.used_at
            elif not connected(end.id):
                del self.ends[end.id]
        self._ping_every_s = max(0.1, in_use / PINGS_PER_S)
        for key, path in list(self._paths.items()):
            if now - path.used_at > PATH_KEPT_S:
                del self._paths[key]
            else:
                self._review_path(path, now)

    def _granted(self, grant: Grant) -> None:
        """A second path carries copies by the time that the lane shows it."""
        end = self.ends.get(grant.request.backup_for)
        if end and (primary := self._ledger.grants.get(end.id)):
            self._review(end, primary, time.monotonic())

    def _review(self, end: LaneEnd, grant: Grant, now: float) -> None:
        if grant.request.path != end.grant.request.path:
            end.rtts = RoundTrips()
        end.grant, end.ping_every_s = grant, self._ping_every_s
        end.path, end.backup = self._take_path(end, grant, now), None
        recovery = end.service.recovery
        if recovery == "dual":
            for sibling in self._ledger.siblings(grant):
                if sibling.request.backup_for == end.id and (
                    path := self._take_path(end, sibling, now)
                ):
                    end.backup = sibling.request.id, path
        path = None if recovery == "none" else end.path
        end.repeating = path is not None and path.repeating
        end.path_untested = path is not None and path.untested and "tcp" in end.service.transports
        end.copying = end.repeating or end.backup is not None
        if end.path and end.seen_bytes and "udp" in end.service.transports:
            before, end.seen_counts = end.seen_counts, end.deduplicator.counts
            expected = end.seen_counts.expected - before.expected
            lost = expected - (end.seen_counts.originals - before.originals)
            end.path.datagram_loss.add(lost, expected, now)

    def _take_path(self, end: LaneEnd, grant: Grant, now: float) -> PathEnd | None:
        if path := self._path_of(grant):
            path.used_at, path.carrier = now, grant.request.id
            if end.in_use(now):
                path.use(grant.request.id, end.max_path_ms)
        return path

    def _path_of(self, grant: Grant) -> PathEnd | None:
        nodes, key = grant.request.path, grant.request.key
        if key is None or len(nodes) < 2:
            return None
        if (nodes, key) not in self._paths:
            if any(map(self._view.is_legacy, nodes[1:-1])):
                return None
            self._paths[nodes, key] = PathEnd(nodes, key, grant.before is None, self._forwarder)
        return self._paths[nodes, key]

    def _review_path(self, path: PathEnd, now: float) -> None:
        route = measure(self._view.graph, path.path)
        path.review(route.rtt_ms if route else None, route.loss if route else 0.0, now)

    def _probed(self, grant: Grant, probe: PathProbe) -> None:
        if path := self._path_of(grant):
            path.probed(grant.request.id, probe, time.monotonic())

    def _bundle_received(self, grant: Grant, toward_host: bool, sealed: bytes) -> None:
        if path := self._path_of(grant):
            for frame in read_bundle(path.cipher.open(toward_host, sealed)):
                if handler := self._handlers.get(frame.kind):
                    handler(grant, frame)
