"""One TCP connection's end of a stream: a client's at the ingress, an instance's at the host.

A stream outlives its channel. Both ends keep what the other has not acknowledged, and `attach`
sends it again on the next channel.
"""

import asyncio
import socket
from collections.abc import Callable

from overlane.mesh.channel import Channel
from overlane.mesh.wire import Wire
from overlane_protocol.envelope import RejectedError
from overlane_protocol.frames import Frame, Kind
from overlane_protocol.sequence import Incoming, Outgoing

RESUME_WITHIN_S = 20.0


class Stream:
    def __init__(
        self,
        id: int,
        sock: socket.socket,
        on_close: Callable[["Stream"], None],
        on_adrift: Callable[[], None] = lambda: None,
        *,
        connecting: bool = False,
    ) -> None:
        self.id = id
        self.moves = 0
        self.channel: Channel | None = None
        self._on_close = on_close
        self._on_adrift = on_adrift
        self._out = Outgoing()
        self._in = Incoming()
        self._wire = Wire(sock, self, connecting=connecting)
        self._give_up: asyncio.TimerHandle | None = None
        self.closed = False

    @property
    def moved_bytes(self) -> int:
        return self._out.sent + self._in.received

    def open(self, channel: Channel, reservation: str) -> None:
        """The ingress opens a stream, or moves it."""
        channel.send(Kind.OPEN, self.id, self.moves, reservation.encode())
        self.attach(channel, self.moves)
        self.moves += 1

    def attach(self, channel: Channel, moves: int) -> None:
        self._leave_channel()
        self.moves = moves
        self.channel = channel
        channel.riders[self.id] = self
        if moves:
            self._acknowledge()
            for offset, data in self._out.unacknowledged():
                channel.send(Kind.DATA, self.id, offset, data)
            if self._out.ended:
                channel.send(Kind.END, self.id, self._out.sent)
        self._read_on()

    def reset(self) -> None:
        if self.channel is not None:
            self.channel.send(Kind.RESET, self.id)
        self._close(reset=True)

    # From the channel

    def frame(self, frame: Frame) -> None:
        try:
            if frame.kind == Kind.DATA:
                self._wire.write(self._in.accept(frame.offset, frame.body))
                if self._in.wants_acknowledging(self._wire.buffered):
                    self._acknowledge()
            elif frame.kind == Kind.ACK:
                self._stop_giving_up()
                self._out.acknowledge(frame.offset, int.from_bytes(frame.body[:8]))
                self._read_on()
                self._close_if_done()
            elif frame.kind == Kind.END:
                self._in.end(frame.offset)
                self._acknowledge()
                self._wire.finish()
                self._close_if_done()
            elif frame.kind == Kind.RESET:
                self._reset_by_peer()
        except RejectedError:
            self.reset()

    def channel_closed(self, why: str) -> None:
        self._leave_channel()
        self._wire.read_up_to(0)
        loop = asyncio.get_running_loop()
        self._give_up = self._give_up or loop.call_later(RESUME_WITHIN_S, self.reset)
        self._on_adrift()

    # From the local socket

    def received(self, data: memoryview) -> None:
        kept = bytes(data)
        self._send(Kind.DATA, self._out.add(kept), kept)
        self._read_on()

    def ended(self) -> None:
        self._out.ended = True
        self._send(Kind.END, self._out.sent)

    def drained(self) -> None:
        if self._in.wants_acknowledging(0):
            self._acknowledge()
        self._close_if_done()

    def failed(self, error: OSError) -> None:
        self.reset()

    def _send(self, kind: Kind, offset: int, body: bytes = b"") -> None:
        if self.channel is not None:
            self.channel.send(kind, self.id, offset, body)

    def _acknowledge(self) -> None:
        offset, limit = self._in.acknowledgement(self._wire.buffered)
        self._send(Kind.ACK, offset, limit.to_bytes(8))

    def _read_on(self) -> None:
        if self.channel is None:
            return
        if self.channel.congested:
            self._wire.read_up_to(0)
            self.channel.on_drain.append(self._read_on)
        else:
            self._wire.read_up_to(self._out.room)

    def _reset_by_peer(self) -> None:
        if self._in.ended and self._out.ended:
            # The far end finished and forgot the stream; only its last acknowledgement was lost.
            self._out.acknowledge(self._out.sent + 1, 0)
            self._close_if_done()
        else:
            self._close(reset=True)

    def _close_if_done(self) -> None:
        if self._in.ended and self._out.delivered and not self._wire.buffered:
            self._close(reset=False)

    def _leave_channel(self) -> None:
        if self.channel is not None:
            self.channel.riders.pop(self.id, None)
            self.channel = None

    def _stop_giving_up(self) -> None:
        """Only a word from the far end proves a new channel. Each end acknowledges a move."""
        if self._give_up is not None:
            self._give_up.cancel()
            self._give_up = None

    def _close(self, *, reset: bool) -> None:
        if not self.closed:
            self.closed = True
            self._stop_giving_up()
            self._leave_channel()
            self._wire.close(reset=reset)
            self._on_close(self)
