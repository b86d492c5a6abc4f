"""A UDP lane's datagrams, split into fragments that any path carries, and reassembled."""

import struct
from typing import NamedTuple

from overlane_protocol.bundles import PathCipher
from overlane_protocol.envelope import MAX_DATAGRAM_BYTES, OVERHEAD, RejectedError

_HEADER = struct.Struct("!B8sIIBB")
_TOWARD_HOST, _SEALED = 1, 2  # the bits of its first byte
_ROUTE = struct.Struct("!8sII")  # of a sealed datagram: a relay cannot make it another lane's
_MAX_BODY_BYTES = MAX_DATAGRAM_BYTES - OVERHEAD
MAX_FRAGMENTS = 64  # enough for the largest UDP datagram
MAX_INCOMPLETE_DATAGRAMS = 256  # bounds the memory that lost fragments can hold


class FragmentHeader(NamedTuple):
    """The header of one fragment, which is all that a relay reads."""

    toward_host: bool
    reservation: bytes
    flow: int
    number: int  # of the datagram
    position: int
    total: int
    sealed: bool = False  # the datagram, so that relays cannot read it


def read_fragment_header(body: bytes) -> FragmentHeader:
    if len(body) < _HEADER.size:
        raise RejectedError("malformed")
    flags, reservation, flow, number, position, total = _HEADER.unpack_from(body)
    if not position < total <= MAX_FRAGMENTS:
        raise RejectedError("bad_value")
    toward_host, sealed = bool(flags & _TOWARD_HOST), flags >= _SEALED
    return FragmentHeader(toward_host, reservation, flow, number, position, total, sealed)


def unseal(cipher: PathCipher, header: FragmentHeader, whole: bytes) -> bytes:
    route = _ROUTE.pack(header.reservation, header.flow, header.number)
    return cipher.open(header.toward_host, whole, route)


class Fragmenter:
    """Numbers the datagrams that one end of a reservation sends, and fragments them."""

    def __init__(self, toward_host: bool, reservation: bytes) -> None:
        self._toward_host = toward_host
        self._reservation = reservation
        self._number = 0

    def split(
        self,
        flow: int,
        data: bytes,
        max_bytes: int = _MAX_BODY_BYTES,
        cipher: PathCipher | None = None,
    ) -> list[bytes]:
        number = self._number = (self._number + 1) % 2**32
        flags, reservation = int(self._toward_host), self._reservation
        size = max_bytes - _HEADER.size
        if cipher:
            data = cipher.seal(self._toward_host, data, _ROUTE.pack(reservation, flow, number))
            flags += _SEALED
        if len(data) <= size:
            return [_HEADER.pack(flags, reservation, flow, number, 0, 1) + data]
        starts = range(0, len(data), size)
        return [
            _HEADER.pack(flags, reservation, flow, number, position, len(starts))
            + data[at : at + size]
            for position, at in enumerate(starts)
        ]


class DatagramReassembler:
    """Reassembles datagrams. One with a fragment missing is lost whole, and in time forgotten."""

    def __init__(self) -> None:
        self._incomplete: dict[FragmentHeader, dict[int, bytes]] = {}

    def join(self, header: FragmentHeader, body: bytes) -> bytes | None:
        data = body[_HEADER.size :]
        if header.total == 1:
            return data
        key = header._replace(position=0)
        parts = self._incomplete.setdefault(key, {})
        parts[header.position] = data
        if len(parts) == header.total:
            del self._incomplete[key]
            return b"".join(parts[position] for position in range(header.total))
        if len(self._incomplete) > MAX_INCOMPLETE_DATAGRAMS:
            del self._incomplete[next(iter(self._incomplete))]
        return None
