"""Datagrams inside a TCP connection, for links that pass no UDP.

TCP delivers everything, however late. A lane's datagram is worth nothing by then, so both ends
drop it: the sender while it waits for the socket, and the receiver if TCP has held it up.
"""

import math
import struct
from collections import deque
from collections.abc import Iterator

from overlane_protocol.envelope import Purpose, RejectedError

MAX_WAIT_S = 0.05  # at the sender; under overload each datagram that gets through waits so long
MAX_DELAY_MS = 250  # over the usual; allows one retransmission on a continent, and not two
DRIFT_MS = 1  # of the usual delay for each datagram, so that a lasting change is accepted
MAX_LANE_BYTES = 256 * 1024  # four of the largest datagrams; a fast link empties it in time
MAX_GOSSIP_BYTES = 512 * 1024  # the largest record, in fragments
MAX_BYTES = 2048  # of one datagram, as on the UDP port

_HEADER = struct.Struct("!HI")  # length, and the sender's clock in ms
_WRAP = 2**32


class _Fifo:
    """Records in order, up to a limit in bytes. The oldest make room."""

    def __init__(self, max_bytes: int, max_wait_s: float) -> None:
        self.records: deque[tuple[float, bytes]] = deque()
        self.dropped = 0
        self._room = max_bytes
        self._max_wait_s = max_wait_s

    def put(self, record: bytes, now: float) -> None:
        self.records.append((now, record))
        self._room -= len(record)
        self.drop_stale(now)

    def take(self) -> bytes:
        _, record = self.records.popleft()
        self._room += len(record)
        return record

    def drop_stale(self, now: float) -> None:
        while self.records and (self._room < 0 or now - self.records[0][0] > self._max_wait_s):
            self.take()
            self.dropped += 1


class TunnelQueue:
    """What waits for a tunnel's socket. Gossip goes first, so a full tunnel is not a dead one."""

    def __init__(self) -> None:
        self._gossip = _Fifo(MAX_GOSSIP_BYTES, math.inf)
        self._lanes = _Fifo(MAX_LANE_BYTES, MAX_WAIT_S)

    @property
    def dropped(self) -> int:
        return self._gossip.dropped + self._lanes.dropped

    def put(self, datagram: bytes, now: float) -> None:
        record = _HEADER.pack(len(datagram), int(now * 1000) % _WRAP) + datagram
        (self._gossip if datagram[1] == Purpose.GOSSIP else self._lanes).put(record, now)

    def take(self, about_bytes: int, now: float) -> bytes:
        """Whole records, and nothing if none waits."""
        taken = bytearray()
        for fifo in self._gossip, self._lanes:
            fifo.drop_stale(now)
            while fifo.records and len(taken) < about_bytes:
                taken += fifo.take()
        return bytes(taken)


class TunnelReader:
    """Splits a tunnel's bytes into datagrams, and leaves out those of lanes that came late."""

    def __init__(self) -> None:
        self.dropped = 0
        self._pending = b""
        self._usual_ms: int | None = None  # the one-way delay, plus the clocks' difference

    def feed(self, data: bytes, now: float) -> Iterator[bytes]:
        data, at = self._pending + data, 0
        while len(data) - at >= _HEADER.size:
            length, sent_ms = _HEADER.unpack_from(data, at)
            if not 2 <= length <= MAX_BYTES:
                raise RejectedError("malformed")
            if (end := at + _HEADER.size + length) > len(data):
                break
            datagram, at = data[end - length : end], end
            late = self._extra_delay_ms(int(now * 1000) - sent_ms) > MAX_DELAY_MS
            if late and datagram[1] != Purpose.GOSSIP:
                self.dropped += 1
            else:
                yield datagram
        self._pending = data[at:]

    def _extra_delay_ms(self, delay_ms: int) -> int:
        usual_ms = delay_ms if self._usual_ms is None else self._usual_ms
        extra_ms = (delay_ms - usual_ms + _WRAP // 2) % _WRAP - _WRAP // 2
        self._usual_ms = usual_ms + min(extra_ms, DRIFT_MS)
        return extra_ms
