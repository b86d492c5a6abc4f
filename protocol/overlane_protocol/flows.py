"""A UDP lane's datagrams, cut to pieces that any path carries, and put together again."""

import struct
from typing import NamedTuple

from overlane_protocol.envelope import OVERHEAD, RejectedError
from overlane_protocol.outbox import MAX_DATAGRAM_BYTES

# toward the host?, reservation, flow, number of the datagram, position of the piece, pieces
_HEADER = struct.Struct("!?8sIIBB")
PIECE_BYTES = MAX_DATAGRAM_BYTES - OVERHEAD - _HEADER.size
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


class Cutter:
    def __init__(self) -> None:
        self._number = 0

    def cut(self, onward: bool, reservation: bytes, flow: int, data: bytes) -> list[bytes]:
        if len(data) <= PIECE_BYTES:
            return [_HEADER.pack(onward, reservation, flow, 0, 0, 1) + data]
        self._number = (self._number + 1) % 2**32
        starts = range(0, len(data), PIECE_BYTES)
        return [
            _HEADER.pack(onward, reservation, flow, self._number, position, len(starts))
            + data[start : start + PIECE_BYTES]
            for position, start in enumerate(starts)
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
