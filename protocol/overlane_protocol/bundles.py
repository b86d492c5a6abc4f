"""Frames that travel as datagrams between the two ends of a path, where relays cannot read them."""

import struct
from collections.abc import Iterable, Iterator

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from overlane_protocol.envelope import MAX_DATAGRAM_BYTES, OVERHEAD, RejectedError
from overlane_protocol.frames import Frame, Kind
from overlane_protocol.probes import PATH_HEADER_BYTES

_HEADER = struct.Struct("!BH")  # kind, length
_ID_AND_OFFSET = struct.Struct("!QQ")  # left out for a DATAGRAM, whose fragment has its own header
_COUNTER_BYTES = 8
_DIRECTIONS = (0).to_bytes(4), (1).to_bytes(4)
BUNDLE_OVERHEAD = OVERHEAD + PATH_HEADER_BYTES + _COUNTER_BYTES + 16  # the GCM tag
BUNDLE_BYTES = MAX_DATAGRAM_BYTES - BUNDLE_OVERHEAD
FRAME_BODY_BYTES = BUNDLE_BYTES - _HEADER.size - _ID_AND_OFFSET.size


def pack_frame(kind: int, id: int, offset: int, body: bytes = b"") -> bytes:
    if kind != Kind.DATAGRAM:
        body = _ID_AND_OFFSET.pack(id, offset) + body
    return _HEADER.pack(kind, len(body)) + body


def bundles(frames: Iterable[bytes]) -> Iterator[bytes]:
    bundle = b""
    for frame in frames:
        if len(bundle) + len(frame) > BUNDLE_BYTES:
            yield bundle
            bundle = b""
        bundle += frame
    if bundle:
        yield bundle


def read_bundle(bundle: bytes) -> list[Frame]:
    frames, at = [], 0
    try:
        while at < len(bundle):
            kind, length = _HEADER.unpack_from(bundle, at)
            at += _HEADER.size + length
            body = bundle[at - length : at]
            if kind == Kind.DATAGRAM:
                frames.append(Frame(kind, 0, 0, body))
            else:
                id, offset = _ID_AND_OFFSET.unpack_from(body)
                frames.append(Frame(kind, id, offset, body[_ID_AND_OFFSET.size :]))
    except struct.error:
        raise RejectedError("malformed") from None
    if at > len(bundle):
        raise RejectedError("malformed")
    return frames


class PathCipher:
    """Seals what relays must not read, under a key that the ingress gave the host inside TLS.

    The nonce of AES-GCM is the direction and a counter. A replay is harmless, as it is dropped as
    any other copy is.
    """

    def __init__(self, key: bytes, counter: Iterator[int]) -> None:
        """All ciphers with one key must share the counter."""
        self._cipher = AESGCM(key)
        self._counter = counter

    def seal(self, toward_host: bool, plain: bytes, context: bytes | None = None) -> bytes:
        count = next(self._counter).to_bytes(_COUNTER_BYTES)
        return count + self._cipher.encrypt(_DIRECTIONS[toward_host] + count, plain, context)

    def open(self, toward_host: bool, sealed: bytes, context: bytes | None = None) -> bytes:
        nonce = _DIRECTIONS[toward_host] + sealed[:_COUNTER_BYTES]
        try:
            return self._cipher.decrypt(nonce, sealed[_COUNTER_BYTES:], context)
        except (InvalidTag, ValueError):
            raise RejectedError("forged") from None
