"""The times that gossip goes by: this node's running time, and the cluster's time of day."""

from collections.abc import Callable

STALL_S = 0.3  # over two idle ticks without a call: this process was not running
MAX_SKEW_MS = 1000  # a round trip blurs the measured offset, so a smaller one is not corrected
LATEST_MS = 2**50  # a node's only peer sways its clock, and must not leave no later stamp


class Clock:
    """Owns the time of gossip's timers. It leaves out stalls, as they must time nobody out."""

    def __init__(self, started_at: float, offset_ms: Callable[[], float]) -> None:
        """`offset_ms` says how far the members' median clock is from this node's."""
        self.now = 0.0
        self.wall_ms = 0.0  # when the latest datagram came
        self._started_at = started_at
        self._stalled_s = 0.0
        self._offset_ms = offset_ms

    @property
    def uptime_ms(self) -> int:
        return int((self.now + self._stalled_s) * 1000)

    def advance(self, monotonic: float) -> bool:
        """Returns whether this node has stalled since the last call."""
        gap_s = monotonic - self._started_at - self._stalled_s - self.now
        self._stalled_s += max(0.0, gap_s - STALL_S)
        self.now = monotonic - self._started_at - self._stalled_s
        return gap_s > STALL_S

    def cluster_ms(self, wall_ms: float | None = None) -> int:
        """This node's wall clock or, if that is far from them, the members' median."""
        own_ms = self.wall_ms if wall_ms is None else wall_ms
        offset_ms = self._offset_ms()
        clock_ms = own_ms + offset_ms if abs(offset_ms) > MAX_SKEW_MS else own_ms
        return min(max(0, int(clock_ms)), LATEST_MS)
