"""Clients' TCP connections: into streams at the ingress, and out of them at the host."""

import asyncio
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from overlane.errors import UnreachableError
from overlane.lanes.lane import Lane
from overlane.mesh.channel import Channel
from overlane.mesh.splice import Splice
from overlane.mesh.stream import Stream
from overlane.mesh.switch import Switch
from overlane.sockets import reset_on_close, start_connecting
from overlane_protocol.frames import Frame, Kind

MAX_CONNECTIONS_PER_LANE = 4096
REDIAL_S = 0.25
REMEMBERED_STREAMS = 16_384

Use = tuple[str, Callable[[], None]]  # an instance's address, and what to call when done with it
InstanceFor = Callable[[str, str], Use | None]  # given the reservation and the ingress


def turn_away(sock: socket.socket) -> None:
    with suppress(OSError):
        reset_on_close(sock, True)
    sock.close()


class _Remote:
    def __init__(self, lane: Lane, sock: socket.socket, id: int, switch: Switch) -> None:
        self.reservation = lane.reservation
        self._topic = lane.service.name
        self._switch = switch
        self._stream = Stream(id, sock, lambda _: lane.ended(self), self._redial_soon)

    def follow(self) -> None:
        path, channel = self.reservation.path, self._stream.channel
        if not self._stream.closed and (channel is None or channel.path != path):
            try:
                self._stream.open(self._switch.channel(path, self._topic), self.reservation.id)
            except UnreachableError as error:
                if channel is None:
                    self._stream.moves += 1  # so that the host acknowledges the next try
                    self._stream.channel_closed(str(error))

    def reset(self) -> None:
        self._stream.reset()

    def _redial_soon(self) -> None:
        """The path may be sound, and only the channel broken."""
        asyncio.get_running_loop().call_later(REDIAL_S, self.follow)


class _Local:
    """The ingress is the host."""

    def __init__(self, lane: Lane, sock: socket.socket, use: Use) -> None:
        def closed(_: Splice) -> None:
            use[1]()
            lane.ended(self)

        self.reservation = lane.reservation
        self._splice = Splice(sock, start_connecting(use[0]), closed)

    def follow(self) -> None:
        """There is no path to follow."""

    def reset(self) -> None:
        self._splice.reset()


class Departures:
    def __init__(
        self, switch: Switch, instance_for: InstanceFor, next_id: Callable[[], int]
    ) -> None:
        self._switch = switch
        self._instance_for = instance_for
        self._next_id = next_id

    def carry(self, lane: Lane, sock: socket.socket) -> None:
        path = lane.path
        if lane.reservation.lost_at or len(lane.connections) >= MAX_CONNECTIONS_PER_LANE:
            turn_away(sock)
        elif len(path) > 1:
            connection = _Remote(lane, sock, self._next_id(), self._switch)
            lane.connections.add(connection)
            connection.follow()
        elif use := self._instance_for(lane.reservation.id, path[0]):
            try:
                lane.connections.add(_Local(lane, sock, use))
            except OSError:
                use[1]()
                turn_away(sock)
        else:
            turn_away(sock)


class Arrivals:
    def __init__(self, switch: Switch, instance_for: InstanceFor) -> None:
        self._instance_for = instance_for
        self._streams: dict[int, Stream] = {}
        self._closed: deque[int] = deque(maxlen=REMEMBERED_STREAMS)
        switch.handlers[Kind.OPEN] = self._open

    def close(self) -> None:
        for stream in list(self._streams.values()):
            stream.reset()

    def _open(self, channel: Channel, frame: Frame) -> None:
        moves = frame.offset
        if stream := self._streams.get(frame.id):
            if moves > stream.moves:
                stream.attach(channel, moves)
            return
        # A stream that moves before we saw it is new here. One that we closed must not run twice.
        again = moves and frame.id in self._closed
        reservation = bytes(frame.body).decode(errors="replace")
        use = None if again else self._instance_for(reservation, channel.peer)
        if use is None or (stream := self._connect(frame.id, *use)) is None:
            channel.send(Kind.RESET, frame.id)
        else:
            self._streams[frame.id] = stream
            stream.attach(channel, moves)

    def _connect(self, id: int, address: str, done: Callable[[], None]) -> Stream | None:
        def forget(_: Stream) -> None:
            del self._streams[id]
            self._closed.append(id)
            done()

        try:
            return Stream(id, start_connecting(address), forget, connecting=True)
        except OSError:
            done()
            return None
