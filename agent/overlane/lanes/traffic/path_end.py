"""One end of a path, shared by the lanes that take it: its probes, and the copies sent along it."""

import asyncio
import itertools
import math
import time

from overlane.lanes.traffic.forwarder import Forwarder
from overlane_protocol.bundles import PathCipher, bundles
from overlane_protocol.probes import PathProbe, ProbeFlag, microseconds
from overlane_protocol.recovery import LOSS_SPAN_S, LOSSY, Repeater
from overlane_protocol.windows import RoundTrips, WindowedRatio

IDLE_PROBE_S = 2.0  # keeps the round trip known, for a datagram each way
UNTESTED_S = 0.75  # of traffic: about what it takes for 1% loss to show and be told
REMEMBERED_S = 5.0  # what the last probe said; longer than a few lost ones

_nonces = itertools.count()  # one count for all paths, as those to one host share a key


def path_cipher(key: bytes) -> PathCipher:
    return PathCipher(key, _nonces)


class PathEnd:
    """The ingress's end probes, and the host's answers. Either decides for its own direction."""

    def __init__(self, path: tuple[str, ...], key: bytes, at_ingress: bool, forwarder: Forwarder):
        self.path = path
        self.cipher = path_cipher(key)
        self.rtts = RoundTrips()
        self.segment_loss = 0.0  # of TCP, one way
        self.datagram_loss = WindowedRatio(LOSS_SPAN_S)  # of UDP lanes, toward this end
        self.repeating = False
        self.untested = True  # too little has been sent to know whether it is lossy
        self._tested_at = math.inf
        self.carrier = ""  # a reservation on this path, by which relays know where to forward
        self.used_at = 0.0
        self._at_ingress = at_ingress
        self._forwarder = forwarder
        self._loop = asyncio.get_running_loop()
        self._repeater = Repeater()
        self._timer: asyncio.TimerHandle | None = None
        self._immediate: list[bytes] = []
        self._far_flags = ProbeFlag(0)
        self._far_flags_at = self._probe_at = self._delayed_until = 0.0
        self._slack_s: float | None = None
        self._base_ms = math.inf
        self._in_use = False
        self._bound_ms = math.inf  # the tightest among the lanes that have been in use

    @property
    def is_quiet(self) -> bool:
        return self._slack_s is None

    def use(self, reservation: str, bound_ms: float | None) -> None:
        """A lane is in use. Called for each such lane before each `review`."""
        self.carrier, self._in_use = reservation, True
        self._bound_ms = min(self._bound_ms, bound_ms or math.inf)

    def review(self, base_ms: float | None, link_loss: float, now: float) -> None:
        """`base_ms` and `link_loss` are the path's, as gossip has them."""
        far = self._far_flags if now - self._far_flags_at < REMEMBERED_S else ProbeFlag(0)
        if ProbeFlag.CONGESTED in far:
            self.datagram_loss.clear()
        lossy = ProbeFlag.LOSSY in far or self._sees_loss(now) or link_loss >= LOSSY
        # Only a probe can say whether the loss is congestion.
        self.repeating = lossy and self._far_flags_at > 0 and ProbeFlag.CONGESTED not in far
        self.untested = now < self._tested_at and ProbeFlag.CONGESTED not in far
        if self._at_ingress and (self._in_use or now >= self._probe_at):
            self._base_ms = math.inf if base_ms is None else base_ms
            slack_ms = self._bound_ms - self._base_ms
            self._slack_s = slack_ms / 1000 if 0 < slack_ms < math.inf else None
            self._probe(now)
        self._in_use, self._bound_ms = False, math.inf

    def probed(self, reservation: str, probe: PathProbe, now: float) -> None:
        self._far_flags, self._far_flags_at, self.used_at = ProbeFlag(probe.flags), now, now
        if not self._at_ingress:
            self._slack_s = probe.slack_us / 1e6 or None
            flags = probe.flags | ProbeFlag.LOSSY * self._sees_loss(now)
            self._forwarder.send_probe(reservation, False, probe._replace(flags=flags))
            return
        self.rtts.add((now - probe.sent_at_us / 1e6) * 1000, now)
        self.segment_loss = probe.loss_ppm / 2e6
        latest_ms = self.rtts.since(now - 1)[-2:]
        slack_s = self._slack_s
        if slack_s and len(latest_ms) > 1 and min(latest_ms) - self._base_ms > 1000 * slack_s / 2:
            self._delayed_until = now + REMEMBERED_S

    def repeat(self, reservation: str, frame: bytes, now: float) -> None:
        self.carrier, due_at = reservation, self._repeater.due_at
        self._repeater.add(frame, now)
        self._tested_at = min(self._tested_at, now + UNTESTED_S)
        if self._repeater.due_at < due_at:
            self._schedule()

    def send(self, reservation: str, frame: bytes) -> None:
        """Sends a frame with whatever else this turn of the event loop brings."""
        self.carrier = reservation
        if not self._immediate:
            self._loop.call_soon(self._flush)
        self._immediate.append(frame)

    def _sees_loss(self, now: float) -> bool:
        return (self.datagram_loss.value(now) or 0) >= LOSSY

    def _probe(self, now: float) -> None:
        self._probe_at = now + IDLE_PROBE_S
        flags = (
            ProbeFlag.IN_USE * self._in_use
            | ProbeFlag.LOSSY * self._sees_loss(now)
            | ProbeFlag.DELAYED * (now < self._delayed_until)
        )
        probe = PathProbe(round(time.monotonic() * 1e6), microseconds(self._slack_s), 0, flags)
        self._forwarder.send_probe(self.carrier, True, probe)

    def _schedule(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        due_at = self._repeater.due_at
        self._timer = self._loop.call_at(due_at, self._repeat) if due_at < math.inf else None

    def _repeat(self) -> None:
        for bundle in self._repeater.take(self._slack_s, time.monotonic()):
            self._send_bundle(bundle)
        self._schedule()

    def _flush(self) -> None:
        frames, self._immediate = self._immediate, []
        for bundle in bundles(frames):
            self._send_bundle(bundle)

    def _send_bundle(self, bundle: bytes) -> None:
        sealed = self.cipher.seal(self._at_ingress, bundle)
        self._forwarder.send_bundle(self.carrier, self._at_ingress, sealed)
