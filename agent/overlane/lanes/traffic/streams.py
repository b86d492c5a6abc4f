"""The streams that begin or end at this node, and the memory that they share."""

import socket
from collections import Counter

from overlane.hosting.ledger import Grant
from overlane.lanes.traffic.lane_ends import LaneEnd, LaneEnds
from overlane.transport.stream import Stream
from overlane.transport.stream_context import StreamOwner
from overlane_protocol.budget import BufferBudget
from overlane_protocol.frames import Frame, Kind

REVIEW_EVERY_S = 2.0  # several round trips of the longest path, so a busy stream is never idle


class Streams:
    """Finds the stream for a frame that came as a datagram."""

    def __init__(self, ends: LaneEnds, budget: BufferBudget) -> None:
        self.budget = budget
        self._streams: dict[int, tuple[Stream, LaneEnd]] = {}
        self._counts: Counter[str] = Counter()  # by reservation
        for kind in (Kind.DATA, Kind.PING, Kind.PONG, Kind.STALLED):
            ends.listen(kind, self._copy_received)

    def __contains__(self, id: int) -> bool:
        return id in self._streams

    def open(self, id: int, sock: socket.socket, end: LaneEnd, owner: StreamOwner) -> Stream:
        stream = Stream(id, sock, end, owner, self.budget)
        self._streams[id] = stream, end
        self._counts[end.id] += 1
        return stream

    def forget(self, stream: Stream) -> None:
        _, end = self._streams.pop(stream.id)
        self._counts[end.id] -= 1
        if not self._counts[end.id]:
            del self._counts[end.id]

    def any_on(self, reservation: str) -> bool:
        return reservation in self._counts

    def review(self) -> None:
        for stream, _ in list(self._streams.values()):
            stream.review()

    def _copy_received(self, carrier: Grant, frame: Frame) -> None:
        found = self._streams.get(frame.id)
        if found and found[1].grant.request.key == carrier.request.key:
            found[0].frame(frame, None)
