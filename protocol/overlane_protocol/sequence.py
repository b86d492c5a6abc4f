"""The bookkeeping that lets a stream change channels and lose nothing.

The sender keeps what is not yet acknowledged, and sends all of it again on a new channel. The
receiver drops what it already has. The end of the stream counts as one byte, as in TCP.
"""

from collections import deque
from collections.abc import Iterator

from overlane_protocol.envelope import RejectedError

FIRST_WINDOW_BYTES = 256 * 1024
MAX_WINDOW_BYTES = 8 * 1024 * 1024
MAX_UNACKNOWLEDGED_PIECES = 256


class Outgoing:
    def __init__(self) -> None:
        self.sent = 0
        self.ended = False
        self._limit = FIRST_WINDOW_BYTES
        self._acknowledged = 0
        self._kept: deque[tuple[int, bytes]] = deque()

    @property
    def room(self) -> int:
        return self._limit - self.sent

    @property
    def delivered(self) -> bool:
        return self.ended and self._acknowledged > self.sent

    def add(self, data: bytes) -> int:
        """Keeps the data, and returns its offset."""
        offset = self.sent
        self._kept.append((offset, data))
        self.sent += len(data)
        return offset

    def acknowledge(self, offset: int, limit: int) -> None:
        self._acknowledged = max(self._acknowledged, offset)
        self._limit = max(self._limit, min(limit, offset + MAX_WINDOW_BYTES))
        kept = self._kept
        while kept and kept[0][0] + len(kept[0][1]) <= offset:
            kept.popleft()

    def unacknowledged(self) -> Iterator[tuple[int, bytes]]:
        return iter(self._kept)


class Incoming:
    def __init__(self) -> None:
        self.received = 0
        self.ended = False
        self._window = self._limit = FIRST_WINDOW_BYTES
        self._pieces = 0

    def accept(self, offset: int, data: bytes | memoryview) -> bytes | memoryview:
        """The part of the data that is new."""
        if offset > self.received or offset + len(data) > self._limit:
            raise RejectedError("bad_value")
        fresh = data[self.received - offset :]
        self.received += len(fresh)
        self._pieces += 1
        return fresh

    def end(self, offset: int) -> None:
        if offset != self.received:
            raise RejectedError("bad_value")
        self.ended = True

    def wants_acknowledging(self, unread: int) -> bool:
        gain = self.received - unread + self._window - self._limit
        return gain >= self._window // 4 or self._pieces >= MAX_UNACKNOWLEDGED_PIECES

    def acknowledgement(self, unread: int) -> tuple[int, int]:
        """The offset and the new limit. The window grows only for a reader that keeps up."""
        if not unread and self._limit - self.received <= self._window * 3 // 4:
            self._window = min(MAX_WINDOW_BYTES, self._window * 2)
        self._limit = max(self._limit, self.received - unread + self._window)
        self._pieces = 0
        return self.received + self.ended, self._limit
