"""Keeps one client's traffic from breaking another's SLA, on every link out of this node.

Ingresses, relays and hosts all do the same, each for its own next hops. A lane's reserved rate is
a floor, and what is above it is paced only while an SLA is at risk.
"""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Mapping

from overlane.hosting.ledger import Grant
from overlane.lanes.traffic.hop import Hop
from overlane.mesh.view import View
from overlane.transport.tcp_port import TcpPort
from overlane.transport.tcp_sender import TcpSender
from overlane.transport.udp_port import SealedUdp
from overlane_protocol.congestion import CONGESTED_S, STEP_S
from overlane_protocol.coupling import Coupling
from overlane_protocol.envelope import Opened, Purpose
from overlane_protocol.link import LinkEstimator
from overlane_protocol.probes import LinkProbe, ProbeFlag, microseconds

QUIET_STEP_S = 0.1  # while lanes are in use and none is greedy: how soon a download is noticed
QUIET_PROBE_S = 0.2  # keeps the base delay known, ready for when a transfer starts
STEP_S_PER_CHANNEL = 0.0002  # keeps the shaper to a few percent of a core


class Shaper:
    """Owns the hops, probes them, and tells gossip which delays are this node's own doing."""

    def __init__(
        self,
        view: View,
        tcp_port: TcpPort,
        port: SealedUdp,
        grants: Mapping[str, Grant],
        links: Mapping[str, LinkEstimator],
    ) -> None:
        self.hops: dict[str, Hop] = {}
        self._view = view
        self._tcp_port = tcp_port
        self._port = port
        self._grants = grants
        self._links = links
        self._coupling = Coupling()
        self._names: dict[bytes, str] = {}  # by session
        self._timer: asyncio.TimerHandle | None = None
        self._slack_s = math.inf  # these three are over all hops
        self._delayed = False
        self._own_queue_s = 0.0
        port.listen(Purpose.LINK, self._probed)

    def hop(self, peer: str) -> Hop:
        if peer not in self.hops:
            self.hops[peer] = Hop(peer, self._grants, self._links)
        return self.hops[peer]

    def sweep(self) -> None:
        if self._timer is None:
            self._step()
        if self.hops:
            self._discount_own_queues(time.monotonic())
        for peer in [peer for peer in self.hops if peer not in self._view.nodes]:
            del self.hops[peer]

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _step(self) -> None:
        self._timer, now = None, time.monotonic()
        senders: dict[str, list[TcpSender]] = defaultdict(list)
        for each in self._tcp_port.senders.values():
            for sender in each:
                senders[sender.peer].append(sender)
        for peer in senders:
            self.hop(peer)
        hops = [h for h in self.hops.values() if senders[h.peer] or h.datagrams or h.is_live(now)]
        for hop in hops:
            hop.measure(senders[hop.peer], now)
        self._slack_s = min((hop.slack.value for hop in hops), default=math.inf)
        self._delayed = any(now < hop.delayed_until for hop in hops)
        self._own_queue_s = max((hop.own_queue_s for hop in hops), default=0.0)
        self._coupling.step({hop.peer: (hop.controller, hop.transfers) for hop in hops}, now)
        policed_rate = sum(hop.rate for hop in hops if hop.controller.policing)
        for hop in hops:
            if not self._view.is_legacy(hop.peer):
                siblings = policed_rate - hop.rate * hop.controller.policing
                hop.shape(senders[hop.peer], self._slack_for(hop, now), siblings, now)
                self._probe(hop, now)
        greedy = any(now < hop.greedy_until for hop in hops)
        if greedy or any(now < hop.in_use_until for hop in hops):
            pause_s = STEP_S if greedy else QUIET_STEP_S
            pause_s = max(pause_s, len(self._tcp_port.senders) * STEP_S_PER_CHANNEL)
            self._timer = asyncio.get_running_loop().call_later(pause_s, self._step)

    def _slack_for(self, hop: Hop, now: float) -> float:
        """Lanes on other hops count once one is delayed, as they may share an access link."""
        peer_probe = hop.peer_probe(now)
        if not (
            self._delayed
            or hop.controller.policing
            or (peer_probe and peer_probe.flags & ProbeFlag.DELAYED)
        ):
            return hop.slack.value
        return min(
            self._slack_s,
            peer_probe.slack_us / 1e6 if peer_probe and peer_probe.slack_us else math.inf,
        )

    def _probe(self, hop: Hop, now: float) -> None:
        doubted = (link := self._links.get(hop.peer)) and link.up and link.misses
        if doubted or now < hop.greedy_until or hop.probe_at <= now < hop.in_use_until:
            hop.probe_at = now + QUIET_PROBE_S
            self._send(hop, LinkProbe(False, round(now * 1e6), hop.sent_bytes, 0, 0, 0, 0, 0), now)

    def _probed(self, opened: Opened) -> None:
        session, _, body, _ = opened
        if session not in self._names:
            self._names = {node.member.session: node.name for node in self._view.nodes.values()}
        if peer := self._names.get(session):
            hop, probe, now = self.hop(peer), LinkProbe.unpack(body), time.monotonic()
            hop.probe_received(probe, now)
            if not probe.answer:
                self._send(hop, probe._replace(answer=True), now)

    def _send(self, hop: Hop, probe: LinkProbe, now: float) -> None:
        loading = hop.own_queue_s >= CONGESTED_S
        probe = probe._replace(
            answered_at_us=round(now * 1e6),
            received_bytes=hop.received_bytes,
            queue_us=microseconds(self._own_queue_s),
            slack_us=microseconds(self._slack_s if self._slack_s < math.inf else None),
            flags=ProbeFlag.DELAYED * self._delayed | ProbeFlag.CAUSES_QUEUE * loading,
        )
        self._port.send(hop.peer, Purpose.LINK, probe.pack())

    def _discount_own_queues(self, now: float) -> None:
        """From every link, since any of them may be behind the same narrow access link."""
        peer_probe = {
            peer: probe for peer, hop in self.hops.items() if (probe := hop.peer_probe(now))
        }
        loading = {
            peer for peer, probe in peer_probe.items() if probe.flags & ProbeFlag.CAUSES_QUEUE
        }
        inbound_us = max((peer_probe[peer].queue_us for peer in loading), default=0)
        for peer, link in self._links.items():
            theirs_us = max(inbound_us, peer_probe[peer].queue_us if peer in peer_probe else 0)
            # A ping may meet a longer queue than the probes did.
            link.own_queue_ms = 1.25 * (self._own_queue_s * 1000 + theirs_us / 1000)
            hop = self.hops.get(peer)
            link.self_congested = peer in loading or bool(hop and hop.own_queue_s >= CONGESTED_S)
