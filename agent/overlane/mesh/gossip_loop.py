"""Runs the gossip protocol on a real socket and a real clock."""

import asyncio
import logging
import time
from collections import Counter

from overlane.model.base import Model, compact
from overlane.runtime.topic import Topic
from overlane.transport.udp_port import UdpPort
from overlane_protocol import codec
from overlane_protocol.address import without_prefix
from overlane_protocol.envelope import Purpose
from overlane_protocol.events import Event
from overlane_protocol.gossip import TICK_S, Gossip
from overlane_protocol.messages import Item

REPORT_REJECTS_EVERY_S = 60.0  # anyone can send a datagram, and must not fill the log

log = logging.getLogger(__name__)


class GossipLoop:
    """Feeds `Gossip` its datagrams and ticks, sends its output, and publishes its changes."""

    def __init__(self, gossip: Gossip, port: UdpPort) -> None:
        self.changes: Topic[Item] = Topic()  # a member, record or catalog entry that is news
        self.events: Topic[Event] = Topic()
        self.lags: Topic[float] = Topic()  # how late each tick came, in seconds
        self.sent_bytes = self.received_bytes = 0
        self._gossip = gossip
        self._port = port
        self._reported: Counter[str] = Counter()
        self._report_at = 0.0
        self._why_not_in: str | None = None  # as it was last logged
        self._last_rejected_source = ""
        port.listen(Purpose.GOSSIP, self._receive)

    async def run(self) -> None:
        """Returns if this node turns out to have no right to its name."""
        pause_s = TICK_S
        while self._gossip.why_out is None:
            slept_at = time.monotonic()
            await asyncio.sleep(pause_s)
            now = time.monotonic()
            self.lags.publish(max(0.0, now - slept_at - pause_s))
            pause_s = self._gossip.tick(now)
            self.flush()
            if (why := self._gossip.lock.why_not_in) != self._why_not_in:
                self._why_not_in = why
                if why:
                    log.error("%s", why)
            if now >= self._report_at:
                self._report_rejects(now)

    def publish(self, section: str, record: Model) -> None:
        self._gossip.publish(section, codec.pack(compact(record)))
        self.flush()

    def flush(self) -> None:
        for to, data in self._gossip.flush():
            self.sent_bytes += len(data)
            self._port.send(to, data)
        for item in self._gossip.take_changes():
            self.changes.publish(item)
        for event in self._gossip.take_events():
            self.events.publish(event)

    def _receive(self, data: bytes, source: str) -> None:
        self.received_bytes += len(data)
        rejected = self._gossip.rejected.total()
        self._gossip.receive(data, source, time.monotonic(), time.time() * 1000)
        if self._gossip.rejected.total() > rejected:
            self._last_rejected_source = without_prefix(source)
        else:
            self._port.keep_local_address(source)
        self.flush()

    def _report_rejects(self, now: float) -> None:
        if fresh := self._gossip.rejected - self._reported:
            self._reported += fresh
            self._report_at = now + REPORT_REJECTS_EVERY_S
            hint = " (is its cluster key another?)" if "unknown_key" in fresh else ""
            if self._gossip.credentials.catalog and fresh.keys() & {"unknown_key", "uncertified"}:
                hint = " (was its node revoked, or never invited?)"
            fields = {
                "fields": {"rejected": dict(fresh), "last_source": self._last_rejected_source}
            }
            log.warning("dropped messages from the network%s", hint, extra=fields)
