"""The two ways from a client's TCP connection to an instance: a stream, or a splice if it is here.

Either may find that nothing reached the instance, and then gives the client back to `TcpIngress`.
"""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from overlane.errors import UnreachableError
from overlane.lanes.lane import Connection, Lane
from overlane.lanes.tcp_host import InstanceDialler, resume_s_of
from overlane.lanes.traffic.lane_ends import LaneEnd
from overlane.lanes.traffic.streams import Streams
from overlane.runtime import hangups
from overlane.runtime.sockets import refuse_connection
from overlane.runtime.tasks import Tasks
from overlane.transport import tcp_state
from overlane.transport.channel import Channel
from overlane.transport.channel_pool import ChannelPool
from overlane.transport.splice import Splice
from overlane.transport.tcp_port import TcpPort
from overlane_protocol.frames import Opening, Undelivered

REDIAL_S = 0.25  # after a try that failed; at once would spin on a port that refuses
LASTING_S = 0.4  # a stream that still talks after this is worth a handshake
FAR_MS = 5.0  # on a shorter path a shared stall is too brief to matter
IDLE_S = 30.0  # a stream gives its channel back after this


def is_far(lane: Lane) -> bool:
    return lane.rtt_ms - lane.last_mile_ms >= FAR_MS


@dataclass(slots=True)
class Client:
    """A client's connection that no instance has accepted yet."""

    sock: socket.socket
    source: str
    destination: str  # that it dialled
    sent: bytes = b""  # read from it in an earlier try
    arrived_at: float = field(default_factory=time.monotonic)
    refused_by: tuple[str, ...] = ()  # hosts


@dataclass(frozen=True)
class ConnectionContext:
    """What every connection is given by `TcpIngress`."""

    tcp_port: TcpPort
    pool: ChannelPool
    streams: Streams
    dialler: InstanceDialler
    tasks: Tasks
    closed: Callable[[Lane, Connection], None]
    undelivered: Callable[[Lane, Connection, Client, Undelivered], None]


class StreamConnection:
    """Keeps a stream on its reservation's path, and on a channel that suits it."""

    def __init__(
        self, lane: Lane, end: LaneEnd, client: Client, id: int, context: ConnectionContext
    ) -> None:
        self.reservation = lane.reservation
        self._lane = lane
        self._legacy = end.legacy
        self._client = client
        addresses = (client.source, client.destination) if end.passes_addresses else ()
        self._opening = Opening(end.id, *addresses).pack()
        self._context = context
        self._stream = context.streams.open(id, client.sock, end, self)
        self._undelivered: Undelivered | None = None
        self._dedicated: Channel | None = None
        self._bulk = self._dedicating = False
        self._opened_at = self._used_at = time.monotonic()
        self._seen_bytes = 0

    @property
    def resume_s(self) -> float:
        return resume_s_of(self._lane.service)

    def start(self) -> None:
        try:
            self._stream.open(self._shared(), self._opening)
        except UnreachableError:
            self._undelivered = Undelivered.UNREACHABLE
            self._stream.withdraw()
            return
        sent, self._client.sent = self._client.sent, b""
        if sent:
            self._stream.received(sent)

    def use_current_path(self) -> None:
        stream, channel = self._stream, self._stream.channel
        if not stream.closed and (channel is None or channel.path != self.reservation.path):
            try:
                stream.open(self._shared(), self._opening)
                self._release()
            except UnreachableError as error:
                if channel is None:
                    stream.generation += 1  # so that the host acknowledges the next try
                    stream.channel_closed(str(error))

    def reset(self) -> None:
        self._stream.reset()

    def review(self, now: float) -> None:
        if (moved := self._stream.transferred_bytes) != self._seen_bytes:
            self._seen_bytes, self._used_at = moved, now
            if self._bulk or (is_far(self._lane) and now - self._opened_at >= LASTING_S):
                self._request_dedicated()
        elif self._dedicated and now - self._used_at > self._idle_s:
            self._move_to_shared(bulk=False)

    def stream_stalled(self, *, bulk: bool) -> None:
        self._bulk |= bulk
        if self._bulk or is_far(self._lane):
            self._request_dedicated()

    def stream_detached(self) -> None:
        """The path may be fine, and only the channel broken."""
        self._release()
        pause_s = 0 if self._stream.confirmed else REDIAL_S
        asyncio.get_running_loop().call_later(pause_s, self.use_current_path)

    def stream_undelivered(self, why: Undelivered) -> None:
        if (sent := self._stream.replay()) is None:
            self._stream.reset()
        else:
            self._client.sent, self._undelivered = sent, why
            self._stream.withdraw()

    def stream_not_accepted(self, error: OSError) -> None:
        """A client's socket is connected from the start."""

    def stream_closed(self) -> None:
        self._release()
        self._context.streams.forget(self._stream)
        if self._undelivered:
            self._context.undelivered(self._lane, self, self._client, self._undelivered)
        else:
            self._context.closed(self._lane, self)
        del self._stream.owner  # or the cycle waits for a full collection

    @property
    def _idle_s(self) -> float:
        spare = self._context.pool.has_room(self._lane.service.name, bulk=False)
        return IDLE_S if spare else IDLE_S / 10

    def _shared(self) -> Channel:
        path, service = self.reservation.path, self._lane.service.name
        return self._context.tcp_port.channel(path, service, bulk=self._bulk)

    def _request_dedicated(self) -> None:
        if self._dedicated or self._dedicating or self._legacy:
            return
        if self._context.pool.has_room(self._lane.service.name, bulk=self._bulk):
            self._dedicating = True
            self._context.tasks.spawn(self._dedicate())
        elif self._bulk:
            self._move_to_shared(bulk=True)

    async def _dedicate(self) -> None:
        pool = self._context.pool
        try:
            self._dedicated = await pool.dedicate(
                self._stream, self.reservation.id, bulk=self._bulk
            )
        finally:
            self._dedicating = False

    def _move_to_shared(self, *, bulk: bool) -> None:
        stream = self._stream
        if stream.confirmed and stream.channel and stream.channel.path == self.reservation.path:
            self._release()
            self._bulk = bulk
            with suppress(UnreachableError):
                if (shared := self._shared()) is not stream.channel:
                    stream.move(shared)

    def _release(self) -> None:
        if self._dedicated is not None:
            self._context.pool.release(self._dedicated)
            self._dedicated = None


class SplicedConnection:
    """A connection to an instance on the ingress itself, which needs no stream."""

    def __init__(
        self, lane: Lane, end: LaneEnd, client: Client, context: ConnectionContext
    ) -> None:
        self.reservation = lane.reservation
        self._lane = lane
        self._end = end
        self._client = client
        self._context = context
        self._splice: Splice | None = None

    def start(self) -> None:
        client, ingress = self._client, self.reservation.path[0]
        dialled = self._context.dialler.dial(self._end, ingress, client.source, client.destination)
        if isinstance(dialled, Undelivered):
            self._context.undelivered(self._lane, self, client, dialled)
            return
        self._server, self._done, self._header = dialled
        if tcp_state.still_connecting(self._server):
            asyncio.get_running_loop().add_writer(self._server.fileno(), self._connect_ended)
            hangups.watch(self._client.sock, self.reset)
        else:
            self._join()

    def use_current_path(self) -> None:
        """There is no path to follow."""

    def reset(self) -> None:
        if self._splice:
            self._splice.reset()
        else:
            self._stop_waiting()
            self._abandon()

    def _connect_ended(self) -> None:
        self._stop_waiting()
        if (error := tcp_state.connect_error(self._server)) is None:
            self._join()
        elif tcp_state.was_reset(error):
            self._abandon()
        else:
            self._server.close()
            self._done()
            why = self._context.dialler.not_accepted(self._end, error)
            self._context.undelivered(self._lane, self, self._client, why)

    def _join(self) -> None:
        client, limiters = self._client, (self._end.requests, self._end.replies)
        first = self._header + client.sent
        self._splice = Splice(client.sock, self._server, self._closed, limiters, first)

    def _stop_waiting(self) -> None:
        asyncio.get_running_loop().remove_writer(self._server.fileno())
        hangups.unwatch(self._client.sock)

    def _abandon(self) -> None:
        refuse_connection(self._server)
        refuse_connection(self._client.sock)
        self._closed()

    def _closed(self, splice: Splice | None = None) -> None:
        self._done()
        self._context.closed(self._lane, self)
