"""UDP lanes at their two ends: numbered datagrams, each delivered once."""

import itertools
import resource
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from overlane.hosting.admission import AdmissionControl
from overlane.hosting.ledger import Grant
from overlane.hosting.supervisor import BackendConnection
from overlane.lanes.reservations import FLOW_IDLE_S
from overlane.lanes.traffic.forwarder import Forwarder
from overlane.lanes.traffic.lane_ends import LaneEnd, LaneEnds
from overlane.runtime.datagrams import ConnectedUdp
from overlane_protocol.bundles import FRAME_BODY_BYTES, pack_frame
from overlane_protocol.envelope import Opened, RejectedError
from overlane_protocol.frames import Frame, Kind
from overlane_protocol.recovery import DatagramCounts, RateCheck
from overlane_protocol.trust.keychain import Keychain
from overlane_protocol.udp_fragments import (
    DatagramReassembler,
    FragmentHeader,
    read_fragment_header,
    unseal,
)

MAX_FLOWS = 16_384  # each is a socket at the host; with few descriptors, half of those
UNANSWERED_S = 2.0  # UDP has no reset, so this is how an unhealthy server is known to be gone
IDLE_MARGIN_S = 5.0  # beyond `udp_idle_s`, so that the ingress is the one to forget a client

_FlowKey = tuple[str, int]  # the reservation, and the flow's number


class _HostedFlow:
    """One client's socket toward the instance. It stays with its backend while that drains."""

    def __init__(
        self, service: str, connection: BackendConnection, reply: Callable[[bytes], None]
    ) -> None:
        self.service = service
        self.connection = connection
        self.used_at = time.monotonic()
        self._sent = self._answered = False  # since the last review
        self._unanswered_since: float | None = None
        self._reply = reply
        self._link = ConnectedUdp(connection.address, self._replied)

    def send(self, data: bytes) -> None:
        self._sent = True
        self._link.send(data)

    def review(self, now: float) -> None:
        """Takes note of the traffic, which saves reading the clock for each datagram."""
        if self._answered:
            self.used_at, self._unanswered_since = now, None
        elif self._sent:
            self.used_at, self._unanswered_since = now, self._unanswered_since or now
        self._sent = self._answered = False

    def server_is_gone(self, now: float) -> bool:
        since = self._unanswered_since
        return since is not None and now - since >= UNANSWERED_S and not self.connection.healthy

    def close(self) -> None:
        self._link.close()
        self.connection.end()

    def _replied(self, data: bytes) -> None:
        self._answered = True
        self._reply(data)


class UdpFlows:
    """This node as the ingress and as the host of UDP flows."""

    def __init__(
        self,
        forwarder: Forwarder,
        ends: LaneEnds,
        grants: Mapping[str, Grant],
        admission: AdmissionControl,
        keychain: Keychain,
    ) -> None:
        self._clients: dict[int, Callable[[bytes], None]] = {}  # where replies go, by flow
        self._numbers = itertools.count()
        self._forwarder = forwarder
        self._ends = ends
        self._grants = grants
        self._admission = admission
        self._keychain = keychain
        self._reassembler = DatagramReassembler()
        self._hosted: dict[_FlowKey, _HostedFlow] = {}
        self._by_service: dict[str, dict[_FlowKey, None]] = {}  # the oldest first
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._max_flows = min(MAX_FLOWS, descriptors // 2) if descriptors > 0 else MAX_FLOWS
        forwarder.listen_for_fragments(self._fragment_received)
        ends.listen(Kind.DATAGRAM, self._copy_received)
        ends.listen(Kind.FLOW_PING, self._ping_received)
        ends.listen(Kind.FLOW_PONG, self._pong_received)
        ends.listen(Kind.FLOW_END, self._end_received)

    def add_client(self, deliver: Callable[[bytes], None]) -> int:
        """Numbers a new flow of this ingress, whose replies go to `deliver`."""
        self._clients[flow := next(self._numbers) % 2**32] = deliver
        return flow

    def remove_client(self, flow: int) -> None:
        del self._clients[flow]

    def end_at_host(self, reservation: str, flow: int) -> None:
        """For a flow whose lane goes on. If the host does not hear, the flow idles out there."""
        if (reservation, flow) in self._hosted:
            self._end((reservation, flow))
        elif end := self._ends.get(reservation):
            self._signal(end, Kind.FLOW_END, flow)

    def send(
        self, reservation: str, flow: int, rate: RateCheck, data: bytes, *, toward_host: bool = True
    ) -> None:
        grant, end, now = (
            self._grants.get(reservation),
            self._ends.get(reservation),
            time.monotonic(),
        )
        if grant is None or end is None:
            return
        if not (end.requests if toward_host else end.replies).admits(len(data), now):
            return
        peer = grant.after if toward_host else grant.before
        if peer is None:  # the ingress is the host
            self._deliver(toward_host, reservation, flow, data)
            return
        cipher = end.cipher if self._keychain.overlay and len(grant.request.path) > 2 else None
        if end.copying and rate.within(end.reserved_mbps, len(data), now):
            for body in end.fragmenter.split(flow, data, FRAME_BODY_BYTES, cipher):
                if self._forwarder.send_fragment(reservation, peer, body, now):
                    end.copy(pack_frame(Kind.DATAGRAM, 0, 0, body), now)
        else:
            for body in end.fragmenter.split(flow, data, cipher=cipher):
                self._forwarder.send_fragment(reservation, peer, body, now)
        if now >= end.ping_at:
            self._signal(end, Kind.FLOW_PING, end.begin_ping(now))

    def sweep(self) -> None:
        now = time.monotonic()
        for flow in self._hosted.values():
            flow.review(now)
        # A lane's silent flows go too, or they would keep the lane from moving.
        gone = {
            (id, flow.connection.address)
            for (id, _), flow in self._hosted.items()
            if flow.server_is_gone(now)
        }
        for key, flow in list(self._hosted.items()):
            if (
                self._is_idle(key[0], now - flow.used_at)
                or flow.connection.overdue
                or (key[0], flow.connection.address) in gone
                or not self._admission.hosts(key[0])
            ):
                self._end(key)

    def close(self) -> None:
        for key in list(self._hosted):
            self._end(key)

    def _is_idle(self, reservation: str, silent_s: float) -> bool:
        if silent_s <= FLOW_IDLE_S:
            return False
        end = self._ends.get(reservation)
        return end is None or silent_s > end.service.udp_idle_s + IDLE_MARGIN_S

    def _fragment_received(self, grant: Grant, fragment: FragmentHeader, opened: Opened) -> None:
        far_end = grant.request.path[0 if fragment.toward_host else -1]
        if not (
            fragment.sealed or opened.key.speaks_for(far_end) or self._keychain.takes_cluster_key
        ):
            raise RejectedError("unauthorised")  # a relay could have written it
        if end := self._ends.get(grant.request.id):
            end.deduplicator.originals += 1 / fragment.total
            self._reassemble(end, fragment, opened.body)

    def _copy_received(self, carrier: Grant, frame: Frame) -> None:
        fragment = read_fragment_header(body := bytes(frame.body))
        end = self._end_of(fragment.reservation.hex(), carrier)
        if end and fragment.toward_host != end.at_ingress:
            self._reassemble(end, fragment, body)

    def _reassemble(self, end: LaneEnd, fragment: FragmentHeader, body: bytes) -> None:
        if fragment.total > 1 and not end.legacy and end.deduplicator.has(fragment.number):
            return
        whole = self._reassembler.join(fragment, body)
        if whole is not None and fragment.sealed:
            whole = unseal(end.cipher, fragment, whole) if end.cipher else None
        if whole is not None and (end.legacy or end.deduplicator.first(fragment.number)):
            end.inbound.passed_bytes += len(whole)
            self._deliver(fragment.toward_host, end.id, fragment.flow, whole)
            if end.at_ingress and (now := time.monotonic()) >= end.ping_at:
                self._signal(end, Kind.FLOW_PING, end.begin_ping(now))

    def _ping_received(self, carrier: Grant, frame: Frame) -> None:
        end = self._end_of(frame.id.to_bytes(8).hex(), carrier)
        if end and end.first_ping(frame.offset):
            self._signal(end, Kind.FLOW_PONG, frame.offset, end.deduplicator.counts.pack())

    def _pong_received(self, carrier: Grant, frame: Frame) -> None:
        if end := self._end_of(frame.id.to_bytes(8).hex(), carrier):
            end.pong_received(frame.offset)
            end.far_counts = max(end.far_counts, DatagramCounts.unpack(bytes(frame.body)))

    def _end_received(self, carrier: Grant, frame: Frame) -> None:
        key = frame.id.to_bytes(8).hex(), frame.offset
        if key in self._hosted and self._end_of(key[0], carrier):
            self._end(key)

    def _signal(self, end: LaneEnd, kind: Kind, offset: int, body: bytes = b"") -> None:
        frame = pack_frame(kind, int(end.id, 16), offset, body)
        end.signal(frame)
        end.copy(frame, time.monotonic())

    def _end_of(self, reservation: str, carrier: Grant) -> LaneEnd | None:
        """A bundle speaks only for lanes between the two nodes that hold its key."""
        end = self._ends.get(reservation)
        return end if end and end.grant.request.key == carrier.request.key else None

    def _deliver(self, toward_host: bool, reservation: str, flow: int, data: bytes) -> None:
        if not toward_host:
            if deliver := self._clients.get(flow):
                deliver(data)
            return
        hosted = self._hosted.get(key := (reservation, flow))
        if hosted and hosted.connection.overdue:
            self._end(key)
            hosted = None
        if hosted := hosted or self._begin(key):
            hosted.send(data)

    def _begin(self, key: _FlowKey) -> _HostedFlow | None:
        grant = self._grants.get(key[0])
        connection = self._admission.connect(key[0], grant.request.path[0]) if grant else None
        if grant is None or connection is None:
            return None
        service = grant.request.service
        if self._make_room(service):
            with suppress(OSError):
                reply = partial(self.send, *key, RateCheck(), toward_host=False)
                hosted = self._hosted[key] = _HostedFlow(service, connection, reply)
                self._by_service.setdefault(service, {})[key] = None
                return hosted
        connection.end()
        return None

    def _make_room(self, service: str) -> bool:
        """At the limit, the service with the most flows gives up its oldest to one with fewer."""
        if len(self._hosted) < self._max_flows:
            return True
        most = max(self._by_service.values(), key=len)
        if len(most) <= len(self._by_service.get(service, ())) + 1:
            return False
        self._end(next(iter(most)))
        return True

    def _end(self, key: _FlowKey) -> None:
        flow = self._hosted.pop(key)
        del self._by_service[flow.service][key]
        if not self._by_service[flow.service]:
            del self._by_service[flow.service]
        flow.close()
