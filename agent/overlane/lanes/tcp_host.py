"""Clients' TCP connections at the host: out of streams, and into the instance."""

import socket
from collections.abc import Callable
from typing import NamedTuple

from overlane.hosting.admission import AdmissionControl
from overlane.lanes.closed_streams import ClosedStreams
from overlane.lanes.traffic.lane_ends import LaneEnd, LaneEnds
from overlane.lanes.traffic.streams import Streams
from overlane.mesh.exit_check import ExitChecker
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.runtime.sockets import enable_keepalive, limit_unsent, start_connecting
from overlane.transport.channel import Channel
from overlane.transport.tcp_port import TcpPort
from overlane_protocol.address import split_address
from overlane_protocol.frames import UNKNOWN_LENGTH, Frame, Kind, Opening, Undelivered
from overlane_protocol.proxy_header import LOCAL_HEADER, proxy_header

LEAST_RESUME_S = 2.0  # a change of path takes this, whatever the service's resume_s
RESUME_MARGIN_S = 3.0  # the ingress may notice a break later, and it is the one to decide


def resume_s_of(service: Service) -> float:
    return max(LEAST_RESUME_S, service.resume_s)


def _header_for(source: str, destination: str) -> bytes:
    try:
        return proxy_header(split_address(source), split_address(destination))
    except ValueError:  # an older ingress passes no addresses
        return LOCAL_HEADER


class Dialled(NamedTuple):
    """A new connection to an instance."""

    sock: socket.socket  # which may still be connecting
    done: Callable[[], None]  # to call when it is closed
    header: bytes  # to write first, if this backend takes the PROXY protocol


class InstanceDialler:
    """Connects to this node's instances, for its own clients and for other ingresses."""

    def __init__(self, admission: AdmissionControl) -> None:
        self._admission = admission

    def dial(
        self, end: LaneEnd, ingress: str, source: str, destination: str
    ) -> Dialled | Undelivered:
        """The addresses are those of the client's own connection."""
        connection = self._admission.connect(end.id, ingress)
        if connection is None:
            self._admission.connection_failed(end.id)  # so that a recovery is seen at once
            return Undelivered.REFUSED if end.service.run.endpoints else Undelivered.NOT_YET
        try:
            limit_unsent(sock := start_connecting(connection.address))
            enable_keepalive(sock)  # a container or a machine can vanish with no reset
        except OSError as error:
            connection.end()
            return self.not_accepted(end, error)
        connection.watch(sock)
        header = _header_for(source, destination) if connection.proxy_protocol else b""
        return Dialled(sock, connection.end, header)

    def not_accepted(self, end: LaneEnd, error: OSError) -> Undelivered:
        """An endpoint that does not answer may only have a full queue, which a client waits out."""
        self._admission.connection_failed(end.id)
        refused = end.service.run.endpoints and not isinstance(error, TimeoutError)
        return Undelivered.REFUSED if refused else Undelivered.NOT_YET


class _InstanceConnection:
    """One connection to the instance."""

    def __init__(
        self,
        id: int,
        sock: socket.socket,
        end: LaneEnd,
        streams: Streams,
        dialler: InstanceDialler,
        done: Callable[[], None],
    ) -> None:
        self.end = end
        self.ingress_session = b""
        self.stream = streams.open(id, sock, end, self)
        self._streams = streams
        self._dialler = dialler
        self._done = done

    @property
    def resume_s(self) -> float:
        return resume_s_of(self.end.service) + RESUME_MARGIN_S

    def stream_closed(self) -> None:
        self._streams.forget(self.stream)
        self._done()
        del self.stream.owner  # or the cycle waits for a full collection

    def stream_not_accepted(self, error: OSError) -> None:
        self.stream.reset(self._dialler.not_accepted(self.end, error))

    def stream_undelivered(self, why: Undelivered) -> None:
        """Only a host has reason to say so."""
        self.stream.reset()

    def stream_detached(self) -> None:
        """The ingress dials again."""

    def stream_stalled(self, *, bulk: bool) -> None:
        """The ingress chooses the channel."""


class TcpHost:
    """Owns the connections that this node makes to its instances for other ingresses."""

    def __init__(
        self,
        view: View,
        tcp_port: TcpPort,
        streams: Streams,
        ends: LaneEnds,
        dialler: InstanceDialler,
        exits: ExitChecker,
        admit: Callable[[socket.socket, str, str], bool],
    ) -> None:
        """`admit` counts a socket for a service and an ingress, or closes it for want of room."""
        self._view = view
        self._streams = streams
        self._ends = ends
        self._dialler = dialler
        self._exits = exits
        self._admit = admit
        self._hosted: dict[int, _InstanceConnection] = {}
        self._closed = ClosedStreams(ends.ends)
        tcp_port.listen(Kind.OPEN, self._open)
        tcp_port.listen(Kind.MOVE, self._move)

    def sweep(self) -> None:
        """Resets the connections whose ingress will not come back for them."""
        for hosted in [each for each in self._hosted.values() if each.stream.channel is None]:
            path = hosted.end.grant.request.path
            restarted = self._session_of(path[0]) != hosted.ingress_session != b""
            if restarted or self._exits.has_exited(path[0], path[1]):
                hosted.stream.reset()

    def close(self) -> None:
        for hosted in list(self._hosted.values()):
            hosted.stream.reset()

    def _open(self, channel: Channel, frame: Frame) -> None:
        generation = frame.offset
        if hosted := self._opened_by(channel.peer, frame.id):
            if generation > hosted.stream.generation:
                hosted.stream.resume(channel, generation)
            return
        # A stream that moves before we saw it is new here. One that we closed must not run twice.
        if (generation and frame.id in self._closed) or frame.id in self._streams:
            channel.send(Kind.RESET, frame.id)
            return
        reservation, *addresses = Opening.unpack(bytes(frame.body))
        end = self._ends.get(reservation)
        dialled = self._dialler.dial(end, channel.peer, *addresses) if end else Undelivered.NOT_YET
        if isinstance(dialled, Undelivered):
            # After a move, an earlier run of this agent may have delivered some of it.
            channel.send(Kind.RESET, frame.id, 0, b"" if generation else dialled.value)
        elif end and not self._admit(dialled.sock, end.service.name, channel.peer):
            dialled.done()
            channel.send(Kind.RESET, frame.id)
        elif end:
            hosted = self._hosted[frame.id] = self._connection(frame.id, end, dialled)
            hosted.ingress_session = self._session_of(channel.peer)
            hosted.stream.resume(channel, generation)
            hosted.stream.write_header(dialled.header)

    def _move(self, channel: Channel, frame: Frame) -> None:
        hosted = self._opened_by(channel.peer, frame.id)
        if hosted is None:
            channel.send(Kind.RESET, frame.id, UNKNOWN_LENGTH)
        elif frame.offset > hosted.stream.generation:
            hosted.stream.switch_channel(channel, frame.offset)

    def _opened_by(self, ingress: str, id: int) -> _InstanceConnection | None:
        """No other member may take a stream over."""
        hosted = self._hosted.get(id)
        return hosted if hosted and hosted.end.grant.request.path[0] == ingress else None

    def _connection(self, id: int, end: LaneEnd, dialled: Dialled) -> _InstanceConnection:
        def forget() -> None:
            del self._hosted[id]
            self._closed.add(id, end.id)
            dialled.done()

        return _InstanceConnection(id, dialled.sock, end, self._streams, self._dialler, forget)

    def _session_of(self, name: str) -> bytes:
        node = self._view.nodes.get(name)
        return node.member.session if node else b""
