"""What lets a stream resume on another channel: byte offsets, buffers and flow control.

The sender keeps what is not yet acknowledged, and resumes by sending it again. The receiver puts
chunks in order and drops what it already has, so every byte is delivered once. The end of the
stream counts as one byte, as in TCP.

A window starts small, doubles when the sender says that it is blocked while the reader keeps up,
and shrinks again when it goes unused. A `legacy` peer, of release 1.0, never says that it is
blocked, assumes a large first window, and does not let a window shrink.
"""

import heapq
from collections import deque
from collections.abc import Iterator

from overlane_protocol.budget import MAX_WINDOW_BYTES, MIN_WINDOW_BYTES, BufferBudget
from overlane_protocol.envelope import RejectedError

FIRST_WINDOW_BYTES = 256 * 1024  # most replies fit, and so take one round trip
MAX_UNACKNOWLEDGED_CHUNKS = 256  # each costs the sender some 100 bytes beside its data
MAX_OUT_OF_ORDER_CHUNKS = 65_536  # bounds the memory that tiny chunks take beyond their data


class SendBuffer:
    """Keeps a stream's sent bytes until they are acknowledged, and says how many more may go."""

    def __init__(self, budget: BufferBudget, *, legacy: bool = False) -> None:
        self.sent = 0
        self.ended = False
        self._budget = budget
        self._legacy = legacy
        self._limit = FIRST_WINDOW_BYTES if legacy else MIN_WINDOW_BYTES
        self._acknowledged = 0
        self._unacknowledged: deque[tuple[int, bytes]] = deque()
        self._unacknowledged_bytes = 0
        self._reported_blocked: tuple[int, int] | None = None

    @property
    def credit(self) -> int:
        credit, kept = self._limit - self.sent, self._unacknowledged_bytes
        if self._legacy:  # it could not be asked for the acknowledgement that frees the budget
            return credit
        affordable = self._budget.share(kept) - kept
        return credit if credit < affordable else affordable

    @property
    def delivered(self) -> bool:
        return self.ended and self._acknowledged > self.sent

    def add(self, data: bytes) -> int:
        """Keeps the data, and returns its offset."""
        offset, size = self.sent, len(data)
        self._unacknowledged.append((offset, data))
        self.sent += size
        self._unacknowledged_bytes += size
        self._budget.used_bytes += size
        return offset

    def acknowledge(self, offset: int, limit: int) -> None:
        if offset < self._acknowledged:
            return  # it was overtaken
        self._acknowledged = offset
        self._limit = min(limit, offset + MAX_WINDOW_BYTES)
        if self._limit > self.sent:
            self._reported_blocked = None
        self._discard_before(offset)

    def blocked_at(self) -> int | None:
        """With no credit: the limit to report, once; or 0 if only the budget is in the way."""
        state = self.sent, self._acknowledged
        if self._legacy or self.ended or state == self._reported_blocked:
            return None
        self._reported_blocked = state
        return self._limit if self._limit <= self.sent else 0

    def chunks_to_resend(self) -> Iterator[tuple[int, bytes]]:
        """The offsets and chunks to send again when the stream resumes."""
        return iter(self._unacknowledged)

    def everything_sent(self) -> bytes | None:
        """If all of it is still kept, and fits the first window of another stream."""
        whole = self._unacknowledged_bytes == self.sent <= MIN_WINDOW_BYTES
        return b"".join(data for _, data in self._unacknowledged) if whole else None

    def close(self) -> None:
        self._discard_before(self.sent)

    def _discard_before(self, offset: int) -> None:
        kept, freed = self._unacknowledged, 0
        while kept and kept[0][0] + len(kept[0][1]) <= offset:
            freed += len(kept.popleft()[1])
        self._unacknowledged_bytes -= freed
        self._budget.used_bytes -= freed


class ReceiveBuffer:
    """Puts a stream's received bytes in order, and decides the window that the sender gets.

    `unread` is always what has been received but not yet taken by the local socket.
    """

    def __init__(self, budget: BufferBudget, *, legacy: bool = False) -> None:
        self.received = 0
        self._budget = budget
        self._legacy = legacy
        self._window = FIRST_WINDOW_BYTES if legacy else MIN_WINDOW_BYTES
        self._limit = self._highest_limit = self._window
        self._grown_to = 0  # the limit just after the window last grew
        self._final_size: int | None = None
        self._chunks = 0  # since the last acknowledgement
        self._reviewed_at = 0
        self._charged = 0
        self._out_of_order: dict[int, bytes] = {}  # by offset
        self._out_of_order_offsets: list[int] = []  # a heap
        self._out_of_order_bytes = 0

    @property
    def ended(self) -> bool:
        return self.received == self._final_size

    def accept(self, offset: int, data: bytes | memoryview) -> bytes | memoryview:
        """The bytes that are now next in order, if any."""
        end = offset + len(data)
        if end > self._highest_limit:
            raise RejectedError("bad_value")
        self._chunks += 1
        if offset > self.received:
            self._store_out_of_order(offset, bytes(data))
            return b""
        if end <= self.received:
            return b""
        fresh = data[self.received - offset :]
        self.received = end
        return b"".join((fresh, *self._take_in_order())) if self._out_of_order else fresh

    def end(self, length: int) -> None:
        if length < self.received or self._final_size not in (None, length):
            raise RejectedError("bad_value")
        self._final_size = length

    def grow_window(self) -> None:
        self._window = max(FIRST_WINDOW_BYTES, 2 * self._window)
        self._grown_to = self._limit + 1

    def blocked(self, limit: int, unread: int) -> None:
        """The sender is waiting at this limit. A wider window helps only a reader that keeps up."""
        if limit >= self._grown_to and limit and unread <= self._window // 4:
            self.grow_window()

    def review(self, unread: int) -> bool:
        """Takes back a window that went unused since the last review. True if an ACK is due."""
        read = self.received - unread
        used, self._reviewed_at = read - self._reviewed_at, read
        if not self._legacy and self._window > max(MIN_WINDOW_BYTES, 4 * used):
            self._window = max(MIN_WINDOW_BYTES, 2 * used)
            self._limit = max(self.received, read + self._window)
            self._grown_to = 0
            return True
        return self._chunks > 0

    def ack_due(self, unread: int) -> bool:
        gain = self.received - unread + self._window - self._limit
        return gain >= self._window // 4 or self._chunks >= MAX_UNACKNOWLEDGED_CHUNKS

    def make_ack(self, unread: int) -> tuple[int, int]:
        """The offset and the new limit."""
        if self._legacy and not unread and self._limit - self.received <= self._window * 3 // 4:
            self.grow_window()
        read = self.received - unread
        self._window = min(self._window, self._budget.share(self._charged))
        self._limit = max(self._limit, self.received, read + self._window)
        self._highest_limit = max(self._highest_limit, self._limit)
        self._charge(self._limit - read)
        self._chunks = 0
        return self.received + self.ended, self._limit

    def close(self) -> None:
        self._charge(0)

    def _charge(self, size: int) -> None:
        self._budget.used_bytes += size - self._charged
        self._charged = size

    def _store_out_of_order(self, offset: int, data: bytes) -> None:
        held = self._out_of_order.get(offset)
        if held is not None and len(held) >= len(data):
            return
        self._out_of_order_bytes += len(data) - len(held or b"")
        too_many = len(self._out_of_order) >= MAX_OUT_OF_ORDER_CHUNKS
        if too_many or self._out_of_order_bytes > 3 * MAX_WINDOW_BYTES:
            raise RejectedError("too_large")
        if held is None:
            heapq.heappush(self._out_of_order_offsets, offset)
        self._out_of_order[offset] = data

    def _take_in_order(self) -> Iterator[bytes]:
        while self._out_of_order_offsets and self._out_of_order_offsets[0] <= self.received:
            offset = heapq.heappop(self._out_of_order_offsets)
            data = self._out_of_order.pop(offset)
            self._out_of_order_bytes -= len(data)
            fresh = data[self.received - offset :]
            self.received += len(fresh)
            yield fresh
