"""The streams that a host has closed, so that a late OPEN does not run one twice."""

from collections.abc import Container

MAX_STREAMS = 16_384  # bounds what lasting lanes with many connections leave
PRUNE_AFTER = 64  # streams at least, so that a host with few does not search at each one


class ClosedStreams:
    """Remembers each for as long as its reservation lasts, since no OPEN succeeds after that."""

    def __init__(self, reservations: Container[str]) -> None:
        self._reservations = reservations
        self._streams: dict[int, str] = {}  # the reservation of each; oldest first
        self._prune_at = PRUNE_AFTER

    def __contains__(self, id: int) -> bool:
        return id in self._streams

    def add(self, id: int, reservation: str) -> None:
        self._streams[id] = reservation
        if len(self._streams) >= self._prune_at:
            kept = [each for each in self._streams.items() if each[1] in self._reservations]
            self._streams = dict(kept[-MAX_STREAMS:])
            self._prune_at = len(self._streams) * 5 // 4 + PRUNE_AFTER
