"""Catalog entries that wait to be sent, so that a large batch leaves at a steady rate.

Sent at once, it would overflow the receivers' sockets, and the pings among it would be lost.
"""

from collections import deque
from random import Random

from overlane_protocol.disseminator import Disseminator
from overlane_protocol.messages import Entry, Peer
from overlane_protocol.replica import Replica
from overlane_protocol.send_queue import SendQueue

BYTES_PER_S = 500_000  # to one peer: about 4,000 small entries; twice that saturates its loop
BURST_BYTES = 25_000  # one tick's worth, and an eighth of the socket buffer that Linux grants
PEERS_AT_FULL_RATE = 4  # more members share the rate, which bounds the sender's own work
MAX_WRITES = 40_000  # twice the largest batch; anti-entropy delivers any that are pushed out
REPAIR_VALID_S = 0.5  # by then other peers have sent a part, and a new exchange says what is left
ENTRY_OVERHEAD_BYTES = 20  # its stamp and its framing


class Backlog:
    """Owns the entries to send: this node's writes first, and then what peers were seen to lack."""

    def __init__(
        self, replica: Replica, disseminator: Disseminator, send_queue: SendQueue, random: Random
    ) -> None:
        self._replica = replica
        self._disseminator = disseminator
        self._send_queue = send_queue
        self._random = random
        self._writes: deque[Entry] = deque(maxlen=MAX_WRITES)
        self._repairs: dict[tuple[Peer, int], tuple[float, list[Entry]]] = {}  # with deadlines
        self._allowed_bytes: float = BURST_BYTES
        self._sent_at = 0.0

    @property
    def busy(self) -> bool:
        return bool(self._writes or self._repairs)

    def broadcast(self, entry: Entry, *, urgent: bool = False) -> None:
        if self._replica.others:
            (self._writes.appendleft if urgent else self._writes.append)(entry)

    def repair(self, peer: Peer, bucket: int, lacking: list[Entry], now: float) -> None:
        """Replaces what the peer was last seen to lack in that bucket of the digest."""
        self._repairs.pop((peer, bucket), None)
        if lacking:
            self._repairs[peer, bucket] = now + REPAIR_VALID_S, lacking

    def send_due(self, now: float) -> None:
        earned = (now - self._sent_at) * BYTES_PER_S
        self._allowed_bytes, self._sent_at = min(BURST_BYTES, self._allowed_bytes + earned), now
        while self._writes and self._allowed_bytes > 0:
            entry = self._writes.popleft()
            self._disseminator.broadcast(entry)
            self._spend(entry, max(1, len(self._replica.others) / PEERS_AT_FULL_RATE))
        while self._repairs and (oldest := next(iter(self._repairs.items())))[1][0] < now:
            del self._repairs[oldest[0]]
        while self._repairs and self._allowed_bytes > 0:
            # At random, so that the peers of a new node send it different parts.
            peer, bucket = self._random.choice(list(self._repairs))
            _, lacking = self._repairs[peer, bucket]
            while lacking and self._allowed_bytes > 0:
                self._send_queue.send(peer, entry := lacking.pop())
                self._spend(entry, 1)
            if not lacking:
                del self._repairs[peer, bucket]

    def _spend(self, entry: Entry, copies: float) -> None:
        size = len(entry.key) + len(entry.writer) + len(entry.payload or b"") + len(entry.proof)
        self._allowed_bytes -= (size + ENTRY_OVERHEAD_BYTES) * copies
