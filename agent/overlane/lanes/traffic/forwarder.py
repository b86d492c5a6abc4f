"""Passes datagrams from node to node along a reservation, and only along one that is held here."""

import time
from collections.abc import Callable, Mapping
from functools import partial

from overlane.hosting.ledger import Grant
from overlane.lanes.traffic.shaper import Shaper
from overlane.transport.udp_port import SealedUdp
from overlane_protocol.envelope import OVERHEAD, Opened, Purpose
from overlane_protocol.probes import PATH_HEADER_BYTES, PathHeader, PathPayload, PathProbe
from overlane_protocol.udp_fragments import FragmentHeader, read_fragment_header

FragmentReceiver = Callable[[Grant, FragmentHeader, Opened], None]
BundleReceiver = Callable[[Grant, bool, bytes], None]
ProbeReceiver = Callable[[Grant, PathProbe], None]


class Forwarder:
    """Sends datagrams to the next node of their path. At its end, a listener gets them."""

    def __init__(self, port: SealedUdp, grants: Mapping[str, Grant], shaper: Shaper) -> None:
        self.relayed_bytes = 0
        self._port = port
        self._grants = grants
        self._shaper = shaper

    def listen_for_fragments(self, receive: FragmentReceiver) -> None:
        self._port.listen(Purpose.FLOW, partial(self._fragment_received, receive))

    def listen_on_paths(self, bundle: BundleReceiver, probe: ProbeReceiver) -> None:
        self._port.listen(Purpose.PATH, partial(self._path_received, bundle, probe))

    def send_fragment(self, reservation: str, peer: str, body: bytes, now: float) -> bool:
        """False if the lane is over its share of a link on which an SLA is at risk."""
        admitted = self._shaper.hop(peer).admits(reservation, len(body) + OVERHEAD, now)
        if admitted:
            self._port.send(peer, Purpose.FLOW, body)
        return admitted

    def send_bundle(self, reservation: str, toward_host: bool, sealed: bytes) -> None:
        if grant := self._grants.get(reservation):
            self._send(grant, PathPayload.BUNDLE, toward_host, sealed)

    def send_probe(self, reservation: str, toward_host: bool, probe: PathProbe) -> None:
        if grant := self._grants.get(reservation):
            self._send(
                grant,
                PathPayload.PROBE,
                toward_host,
                self._annotate(grant, toward_host, probe).pack(),
            )

    def _send(self, grant: Grant, content: int, toward_host: bool, payload: bytes) -> None:
        if peer := grant.after if toward_host else grant.before:
            header = PathHeader(content, toward_host, bytes.fromhex(grant.request.id))
            self._port.send(peer, Purpose.PATH, header.pack() + payload)

    def _annotate(self, grant: Grant, toward_host: bool, probe: PathProbe) -> PathProbe:
        now, flags, loss_ppm = time.monotonic(), probe.flags, probe.loss_ppm
        for peer in grant.links:
            flags |= self._shaper.hop(peer).path_probe_seen(probe, now)
        if ahead := grant.after if toward_host else grant.before:
            loss_ppm = min(loss_ppm + round(self._shaper.hop(ahead).loss(now) * 1e6), 2_000_000)
        return probe._replace(flags=flags, loss_ppm=loss_ppm)

    def _fragment_received(self, receive: FragmentReceiver, opened: Opened) -> None:
        fragment = read_fragment_header(body := opened.body)
        grant = self._grants.get(fragment.reservation.hex())
        if grant is None:
            return  # it was on its way when the lane closed or moved
        behind, ahead = (
            (grant.before, grant.after) if fragment.toward_host else (grant.after, grant.before)
        )
        if behind:
            self._shaper.hop(behind).received_bytes += len(body) + OVERHEAD
        if ahead is None:
            receive(grant, fragment, opened)
        elif self.send_fragment(grant.request.id, ahead, body, time.monotonic()):
            self.relayed_bytes += len(body)

    def _path_received(self, bundle: BundleReceiver, probe: ProbeReceiver, opened: Opened) -> None:
        content, toward_host, reservation = PathHeader.unpack(body := opened.body)
        grant, payload = self._grants.get(reservation.hex()), body[PATH_HEADER_BYTES:]
        if grant is None:
            return
        ahead = grant.after if toward_host else grant.before
        if content == PathPayload.PROBE and ahead:
            self.send_probe(grant.request.id, toward_host, PathProbe.unpack(payload))
        elif content == PathPayload.PROBE:
            probe(grant, self._annotate(grant, toward_host, PathProbe.unpack(payload)))
        elif ahead:
            self.relayed_bytes += len(body)
            self._send(grant, content, toward_host, payload)
        elif content == PathPayload.BUNDLE:
            bundle(grant, toward_host, payload)
