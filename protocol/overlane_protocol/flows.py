"""A UDP lane's datagrams, cut to pieces that any path carries, and put together again."""

import struct
from typing import NamedTuple

from overlane_protocol.envelope import OVERHEAD, RejectedError
from overlane_protocol.outbox import MAX_DATAGRAM_BYTES

# toward the host?, reservation, flow, number of the datagram, position of the piece, pieces
_HEADER = struct.Struct("!?8sIIBB")
_MOST_BYTES = MAX_DATAGRAM_BYTES - OVERHEAD
MAX_PIECES = 64
MAX_UNFINISHED = 256


class Piece(NamedTuple):
    onward: bool
    reservation: bytes
    flow: int
    number: int
    position: int
    total: int


def read_piece(body: bytes) -> Piece:
    if len(body) < _HEADER.size:
        raise RejectedError("malformed")
    piece = Piece(*_HEADER.unpack_from(body))
    if not piece.position < piece.total <= MAX_PIECES:
        raise RejectedError("bad_value")
    return piece


class Fragmenter:
    """Numbers the datagrams that one end of a reservation sends, and cuts them to pieces."""

    def __init__(self, onward: bool, reservation: bytes) -> None:
        self._way = onward, reservation
        self._number = 0

    def cut(self, flow: int, data: bytes, most_bytes: int = _MOST_BYTES) -> list[bytes]:
        number = self._number = (self._number + 1) % 2**32
        size = most_bytes - _HEADER.size
        if len(data) <= size:
            return [_HEADER.pack(*self._way, flow, number, 0, 1) + data]
        starts = range(0, len(data), size)
        return [
            _HEADER.pack(*self._way, flow, number, position, len(starts)) + data[at : at + size]
            for position, at in enumerate(starts)
        ]


class Joiner:
    """A datagram with a piece missing is lost whole, and in time forgotten."""

    def __init__(self) -> None:
        self._unfinished: dict[Piece, dict[int, bytes]] = {}

    def join(self, piece: Piece, body: bytes) -> bytes | None:
        data = body[_HEADER.size :]
        if piece.total == 1:
            return data
        key = piece._replace(position=0)
        parts = self._unfinished.setdefault(key, {})
        parts[piece.position] = data
        if len(parts) == piece.total:
            del self._unfinished[key]
            return b"".join(parts[position] for position in range(piece.total))
        if len(self._unfinished) > MAX_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return None
