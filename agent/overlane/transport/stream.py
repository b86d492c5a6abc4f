"""One TCP connection's end of a stream: a client's at the ingress, an instance's at the host.

A stream outlives its channel. Both ends keep what the other has not acknowledged, and `resume`
sends it again on the next channel. On a lossy path a thin stream's frames also travel as
datagrams, and the first copy wins.
"""

import asyncio
import math
import socket
import time
from collections.abc import Callable
from functools import partial

from overlane.transport.channel import Channel
from overlane.transport.linger import STALL_S
from overlane.transport.stream_context import StreamLane, StreamOwner
from overlane.transport.stream_socket import StreamSocket
from overlane.transport.tcp_state import was_reset
from overlane_protocol.budget import BufferBudget
from overlane_protocol.bundles import FRAME_BODY_BYTES, pack_frame
from overlane_protocol.envelope import RejectedError
from overlane_protocol.frames import Frame, Kind, Undelivered
from overlane_protocol.recovery import RateCheck
from overlane_protocol.stream_buffers import ReceiveBuffer, SendBuffer

BULK_BYTES = 128 * 1024  # a stream that fills its window after so many is a transfer
BACKLOG_BYTES = 16 * 1024  # one read of this size means that the source was waiting
BACKLOG_S = 2.0  # how long a stream counts as backlogged, and sends no pings
FEW_STREAMS = 2  # with more streams on one channel, its first loss costs more than their repeats


class Stream:
    """Joins a local socket to a channel, and resumes on another if that one breaks."""

    def __init__(
        self,
        id: int,
        sock: socket.socket,
        lane: StreamLane,
        owner: StreamOwner,
        budget: BufferBudget,
    ) -> None:
        self.id = id
        self.generation = 0
        self.channel: Channel | None = None
        self.confirmed = False  # the far end has attached it to the same channel
        self.closed = False
        self._lane = lane
        self.owner = owner
        self._out = SendBuffer(budget, legacy=lane.legacy)
        self._in = ReceiveBuffer(budget, legacy=lane.legacy)
        self._socket = StreamSocket(sock, self, lane.outbound, client=lane.at_ingress)
        self._old_channels: list[Channel] = []  # that it has left, and that may yet deliver
        self._left_at = 0  # the offset at which it left the last of them
        self._rate: RateCheck | None = None
        self._backlogged_until = 0.0
        self._signalled_stall = self._far_end_stalled = self._ack_owed = False
        self._urgent_sent = self._urgent_due = -1  # offsets; like TCP, it marks only the latest
        self._reset_at: float = math.inf  # the far end has reset it, after sending so much
        self._resume_timer: asyncio.TimerHandle | None = None

    @property
    def transferred_bytes(self) -> int:
        return self._out.sent + self._in.received

    def open(self, channel: Channel, opening: bytes) -> None:
        """The ingress opens a stream, or reopens it after a break."""
        first = not self.generation
        channel.send(Kind.OPEN, self.id, self.generation, opening)
        self.resume(channel, self.generation)
        self.generation += 1
        if first and not self._lane.legacy:
            self._in.grow_window()
            self._acknowledge()

    def move(self, channel: Channel) -> None:
        """The ingress takes a confirmed stream to another channel along the same path."""
        channel.send(Kind.MOVE, self.id, self.generation)
        if self._far_end_stalled:  # its window is spent on the old channel, and the new needs data
            self._in.grow_window()
        self.switch_channel(channel, self.generation)
        self.generation += 1

    def resume(self, channel: Channel, generation: int) -> None:
        """Carries on over `channel`. After a break, it sends again what was not acknowledged."""
        self._leave_channels()
        self._join(channel, generation)
        if generation:
            self._resend(before=math.inf)
        self._update_reading()

    def switch_channel(self, channel: Channel, generation: int) -> None:
        """Changes channels and sends nothing again, unless the old one has broken."""
        if self.channel is None:
            self.resume(channel, generation)
            return
        self._old_channels = [
            each for each in {*self._old_channels, self.channel} if each is not channel
        ]
        self._left_at = self._out.sent
        self._join(channel, generation)
        self._acknowledge()
        self._update_reading()

    def write_header(self, header: bytes) -> None:
        """The host's own bytes for the instance, before any frame. They are not of the stream."""
        self._socket.write(header)

    def review(self) -> None:
        """Called every few seconds, so that an idle or stalled stream gives its buffers back."""
        if not self.closed and self._in.review(self._socket.buffered):
            self._acknowledge()
        self._update_reading()

    def reset(self, why: Undelivered | None = None) -> None:
        self._send(Kind.RESET, self._out.sent + self._out.ended, why.value if why else b"")
        self._close(partial(self._socket.close, reset=True))

    def replay(self) -> bytes | None:
        """All that the client has sent, if another stream can still begin with it."""
        plain = not self._in.received and self._urgent_sent < 0
        return self._out.everything_sent() if plain else None

    def withdraw(self) -> None:
        """Ends a stream that reached no instance, and leaves the client's socket open."""
        self._close(self._socket.detach)

    # From the far end

    def frame(self, frame: Frame, channel: Channel | None) -> None:
        """`channel` is None for a copy that came as a datagram."""
        kind = frame.kind
        if self.channel and (channel is self.channel or self.generation <= 1):
            self.confirmed = True
        try:
            if kind == Kind.DATA:
                self._deliver(frame)
            elif kind == Kind.ACK:
                self._cancel_resume_timer()
                self._out.acknowledge(frame.offset, int.from_bytes(frame.body[:8]))
                self._update_reading()
                self._close_if_done()
            elif kind == Kind.BLOCKED:
                self._in.blocked(frame.offset, self._socket.buffered)
                self._acknowledge()
                self._note_blocked()
            elif kind == Kind.STALLED:
                self._far_end_stalled = True
                self.owner.stream_stalled(bulk=frame.offset >= BULK_BYTES)
            elif kind == Kind.END:
                self._in.end(frame.offset)
                self._finish_if_ended()
            elif kind == Kind.RESET:
                self._reset_by_peer(frame)
            elif kind == Kind.URGENT:
                self._urgent_due = frame.offset
            elif kind == Kind.PING and self._lane.first_ping(frame.offset):
                self._send_timed(Kind.PONG, frame.offset, time.monotonic())
            elif kind == Kind.PONG:
                self._lane.pong_received(frame.offset)
        except RejectedError:
            self.reset()

    def channel_closed(self, why: str) -> None:
        if self.closed:
            return
        if self.channel is not None and not self.channel.closed:
            self._old_channels = [each for each in self._old_channels if not each.closed]
            self._resend(before=self._left_at)
            return
        never_sent = self.channel and not self.channel.established and self.generation == 1
        self._leave_channels()
        if never_sent and self._lane.at_ingress and self.replay() is not None:
            self.owner.stream_undelivered(Undelivered.UNREACHABLE)
            return
        loop = asyncio.get_running_loop()
        self._resume_timer = self._resume_timer or loop.call_later(self.owner.resume_s, self.reset)
        self._update_reading()
        self.owner.stream_detached()
        self.confirmed = False

    # From the local socket

    def received(self, data: bytes) -> None:
        lane, now = self._lane, time.monotonic()
        offset = self._out.add(data)
        self._send(Kind.DATA, offset, data)
        if len(data) >= BACKLOG_BYTES:
            self._backlogged_until = now + BACKLOG_S
        if lane.copying or (
            lane.path_untested and self.channel and len(self.channel.receivers) > FEW_STREAMS
        ):
            self._copy(offset, data, now)
        if now >= lane.ping_at:
            self._ping(now)
        self._update_reading()

    def received_urgent(self, byte: bytes) -> None:
        """It gets no copy, which could overtake its mark. Release 1.0 knows none, and drops it."""
        if not self._lane.legacy:
            self._urgent_sent = self._out.add(byte)
            self._send(Kind.URGENT, self._urgent_sent)
            self._send(Kind.DATA, self._urgent_sent, byte)
            self._update_reading()

    def ended(self) -> None:
        self._out.ended = True
        self._send(Kind.END, self._out.sent)

    def drained(self) -> None:
        if self._ack_owed or self._in.ack_due(0):
            self._acknowledge()
        self._close_if_done()

    def failed(self, error: OSError) -> None:
        if self._socket.connecting and not was_reset(error):
            self.owner.stream_not_accepted(error)
        else:
            self.reset()

    def _deliver(self, frame: Frame) -> None:
        fresh, lane = self._in.accept(frame.offset, frame.body), self._lane
        if not fresh:
            return
        lane.inbound.passed_bytes += len(fresh)
        if 0 <= (mark := self._urgent_due - self._in.received + len(fresh)) < len(fresh):
            self._socket.write(fresh[:mark])
            self._socket.write_urgent(fresh[mark : mark + 1])
            fresh = fresh[mark + 1 :]
        self._socket.write(fresh)
        if self.closed:
            return
        if self._in.ack_due(self._socket.buffered):
            self._acknowledge()
        if (now := time.monotonic()) >= lane.ping_at:
            self._ping(now)
        self._finish_if_ended()

    def _copy(self, offset: int, data: bytes, now: float) -> None:
        self._rate = self._rate or RateCheck()
        if self._rate.within(self._lane.reserved_mbps, len(data), now):
            for at in range(0, len(data), FRAME_BODY_BYTES):
                part = data[at : at + FRAME_BODY_BYTES]
                self._lane.copy(pack_frame(Kind.DATA, self.id, offset + at, part), now)

    def _ping(self, now: float) -> None:
        # A backlogged stream would time only its backlog, so the lane's other streams ping.
        if now >= self._backlogged_until:
            self._send_timed(Kind.PING, self._lane.begin_ping(now), now)

    def _send_timed(self, kind: Kind, stamp_us: int, now: float) -> None:
        """A ping travels as data does. Behind a backlog it would time only the backlog."""
        if now >= self._backlogged_until:
            self._send(kind, stamp_us)
            if self._lane.copying and not (self._rate and self._rate.exceeded(now)):
                self._lane.copy(pack_frame(kind, self.id, stamp_us), now)

    def _send(self, kind: Kind, offset: int, body: bytes = b"") -> None:
        if self.channel is not None:
            self.channel.send(kind, self.id, offset, body)

    def _resend(self, before: float) -> None:
        self._acknowledge()
        for offset, data in self._out.chunks_to_resend():
            if offset < before:
                if offset == self._urgent_sent:
                    self._send(Kind.URGENT, offset)
                self._send(Kind.DATA, offset, data)
        if self._out.ended:
            self._send(Kind.END, self._out.sent)

    def _acknowledge(self) -> None:
        if self.closed:  # it would charge the budget for good
            return
        # Until the instance has accepted, the ingress must keep every byte for another try.
        self._ack_owed = self._socket.connecting
        if self._ack_owed:
            return
        offset, limit = self._in.make_ack(self._socket.buffered)
        self._send(Kind.ACK, offset, limit.to_bytes(8))

    def _update_reading(self) -> None:
        channel, room = self.channel, self._out.credit
        if channel is None:
            room *= self._lane.copying  # a backup path may still deliver
        elif room <= 0:
            if (limit := self._out.blocked_at()) is not None:
                self._send(Kind.BLOCKED, limit)
                self._note_blocked()
        elif channel.congested:
            room = 0
            channel.drain_waiters[self._update_reading] = None
            self._stalled(bulk=False)
        self._socket.read_up_to(room)

    def _note_blocked(self) -> None:
        if self.transferred_bytes >= BULK_BYTES and not self.closed:
            self._backlogged_until = time.monotonic() + BACKLOG_S
            self._stalled(bulk=True)

    def _stalled(self, *, bulk: bool) -> None:
        """Only the ingress can change channels, so the host tells it, once."""
        if self._lane.at_ingress:
            self.owner.stream_stalled(bulk=bulk)
        elif not self._signalled_stall:
            self._signalled_stall = True
            self._lane.signal(pack_frame(Kind.STALLED, self.id, self.transferred_bytes))

    def _finish_if_ended(self) -> None:
        if self._in.ended:
            self._acknowledge()
            self._socket.finish()
            self._close_if_done()
        if self._in.received + self._in.ended >= self._reset_at:
            self._pass_on_reset()

    def _reset_by_peer(self, frame: Frame) -> None:
        if why := next((why for why in Undelivered if why.value == frame.body), None):
            self.owner.stream_undelivered(why)
        elif self._in.ended and self._out.ended:
            # The far end finished and forgot the stream; only its last acknowledgement was lost.
            self._out.acknowledge(self._out.sent + 1, 0)
            self._close_if_done()
        elif self._in.received + self._in.ended >= frame.offset:
            self._pass_on_reset()
        else:  # it has overtaken data on the channel that the stream just left
            self._reset_at = min(self._reset_at, frame.offset)
            asyncio.get_running_loop().call_later(STALL_S, self._pass_on_reset)

    def _pass_on_reset(self) -> None:
        self._close(self._socket.reset_after_delivery)

    def _close_if_done(self) -> None:
        if self._in.ended and self._out.delivered and not self._socket.buffered:
            self._close(self._socket.close)

    def _join(self, channel: Channel, generation: int) -> None:
        self.generation, self.channel, self.confirmed = generation, channel, False
        channel.receivers[self.id] = self

    def _leave_channels(self) -> None:
        for channel in (self.channel, *self._old_channels):
            if channel is not None:
                channel.receivers.pop(self.id, None)
        self.channel, self._old_channels = None, []

    def _cancel_resume_timer(self) -> None:
        """Only a frame from the far end proves a new channel. Each end acknowledges a move."""
        if self._resume_timer is not None:
            self._resume_timer.cancel()
            self._resume_timer = None

    def _close(self, close_socket: Callable[[], object]) -> None:
        if not self.closed:
            self.closed = True
            self._cancel_resume_timer()
            self._leave_channels()
            close_socket()
            self._in.close()
            self._out.close()
            self.owner.stream_closed()
