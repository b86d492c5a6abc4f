"""What travels on a channel: a sealed header, then frames inside TLS."""

import struct
from collections.abc import Iterator
from enum import Enum, IntEnum
from typing import Annotated, NamedTuple, Self

from pydantic import Field, TypeAdapter

from overlane_protocol import codec
from overlane_protocol.envelope import RejectedError
from overlane_protocol.messages import Count, Name, OptionalAddress

MAX_PATH_NODES = 32  # bounds the connections that one header can cause
MAX_HEADER_BYTES = 4096  # bounds what an unauthenticated connection can make a node buffer
MAX_FRAME_BYTES = 16 * 1024 * 1024  # a call or a reply is buffered whole

_FRAME = struct.Struct("!BQQI")  # kind, id, offset, length


class ChannelHeader(NamedTuple):
    """What the nodes on a channel's path know of it. Release 1.0 sends and passes on the path."""

    path: Annotated[tuple[Name, ...], Field(min_length=2, max_length=MAX_PATH_NODES)]
    service: str = ""  # whose streams it carries; none for calls between agents
    id: Count = 0


_HEADER = TypeAdapter(ChannelHeader)


def encode_header(header: ChannelHeader) -> bytes:
    return codec.pack(header)


def decode_header(body: bytes) -> ChannelHeader:
    fields = codec.unpack(body)
    try:
        header = _HEADER.validate_python(fields[: len(ChannelHeader._fields)])
    except (ValueError, TypeError, LookupError):
        raise RejectedError("malformed") from None
    if len(set(header.path)) < len(header.path):
        raise RejectedError("bad_value")
    return header


class Intent(IntEnum):
    """Says what a TCP connection is for, if it is not a channel."""

    TUNNEL = 1
    CHECK = 2  # answered with a hello that has the address it came from
    DIAL_BACK = 3  # the other end asked for it, and goes on as if it had dialled


class Hello(NamedTuple):
    """Begins a connection in place of a channel's header."""

    intent: Intent
    name: Name  # of the sender
    token: Count = 0  # of the `DialRequest`, or of the check that this answers
    address: OptionalAddress = ""  # that a check dialled, if it needed no help


_HELLO = TypeAdapter(Hello)


def decode_hello(body: bytes) -> Hello:
    try:
        return _HELLO.validate_python(codec.unpack(body)[: len(Hello._fields)])
    except (ValueError, TypeError, LookupError):
        raise RejectedError("malformed") from None


class Kind(IntEnum):
    """Says what a frame is, and so what its id, offset and body mean."""

    CALL = 1  # id: the call; body: [method, arguments]
    REPLY = 2  # body: the result
    FAULT = 3  # body: the error
    KEEPALIVE = 4  # keeps an idle channel open
    OPEN = 5  # id: the stream; offset: how often it has moved; body: an `Opening`
    DATA = 6  # offset: of the first byte
    ACK = 7  # offset: all before it has arrived; body: the offset up to which to send
    END = 8  # offset: the stream's length
    RESET = 9  # offset: what was sent before it, counted as in ACK; body: an `Undelivered`, if so
    MOVE = 10  # as OPEN, but the old channel still delivers what it has, so nothing is sent again
    BLOCKED = 11  # asks for an ACK; offset: the limit at which the sender waits, or 0
    PING = 12  # id: a stream; offset: the ingress's clock in microseconds
    PONG = 13  # as its PING
    DATAGRAM = 14  # only in a bundle, like the next two; body: a fragment of a UDP lane's datagram
    FLOW_PING = 15  # id: the reservation of a UDP lane; offset: as in PING
    FLOW_PONG = 16  # body: the host's counts of datagrams
    STALLED = 17  # only in a bundle, to pass the queue: a stream waits for its channel or window
    URGENT = 18  # offset: of a byte that follows in DATA, and was sent as TCP urgent data
    FLOW_END = 19  # only in a bundle; id: the reservation; offset: a flow that the ingress forgot


class Opening(NamedTuple):
    """The body of OPEN: words with spaces between. Before revision 6 it is the first alone."""

    reservation: str
    source: str = ""  # the client's address
    destination: str = ""  # the one that it dialled

    def pack(self) -> bytes:
        return " ".join(self).rstrip().encode()

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        return cls(*body.decode(errors="replace").split(" ")[: len(cls._fields)])


class Undelivered(Enum):
    """Why none of a stream reached an instance, so that the ingress may safely try again."""

    REFUSED = b"\x01"  # by an endpoint, which nobody is going to start
    NOT_YET = b"\x02"  # the instance is starting again, or is slow to accept
    UNREACHABLE = b"\x03"  # no channel led to the host; the ingress finds this by itself


UNKNOWN_LENGTH = 2**64 - 1  # in a RESET that may have overtaken the stream's own


class Frame(NamedTuple):
    """One frame of a channel or a bundle. Its kind may be one that only a later release knows."""

    kind: int
    id: int
    offset: int
    body: bytes | memoryview


def frame_header(kind: int, id: int, offset: int, length: int) -> bytes:
    return _FRAME.pack(kind, id, offset, length)


class FrameReader:
    """Splits bytes into frames. DATA comes out in chunks as it arrives, without a copy."""

    def __init__(self) -> None:
        self._pending = bytearray()  # an unfinished header, or the body of any other kind
        self._header: tuple[int, int, int, int] | None = None

    def feed(self, data: memoryview) -> Iterator[Frame]:
        at, size = 0, len(data)
        while at < size:
            if self._header is not None:
                kind, id, offset, length = self._header
                self._header = None
            elif size - at >= _FRAME.size and not self._pending:
                kind, id, offset, length = _FRAME.unpack_from(data, at)
                at += _FRAME.size
            else:
                part = data[at : at + _FRAME.size - len(self._pending)]
                self._pending += part
                at += len(part)
                if len(self._pending) < _FRAME.size:
                    return
                kind, id, offset, length = _FRAME.unpack(self._pending)
                self._pending.clear()
            if length > MAX_FRAME_BYTES:
                raise RejectedError("too_large")
            chunk = data[at : at + length]
            at += length
            left = at - size
            if kind == Kind.DATA:
                if left > 0:
                    self._header = kind, id, offset + len(chunk), left
                yield Frame(kind, id, offset, chunk)
            elif left > 0:
                self._header = kind, id, offset, left
                self._pending += chunk
            else:
                body = bytes(self._pending + chunk)
                self._pending.clear()
                yield Frame(kind, id, offset, body)
