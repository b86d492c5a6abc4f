"""Messages to msgpack and back, and large ones to fragments and back."""

from collections.abc import Iterator, Sequence
from hashlib import blake2b
from typing import Any

import msgpack
from pydantic import TypeAdapter

from overlane_protocol.envelope import RejectedError
from overlane_protocol.messages import KINDS, Fragment, Item, Message

FRAGMENT_BYTES = 960  # leaves room in a datagram for the envelope, the sender's name and the fields
MAX_INCOMPLETE_MESSAGES = 64  # bounds the memory that lost fragments can hold

_NUMBERS = {kind: number for number, kind in KINDS.items()}
_VALIDATORS = {
    number: (TypeAdapter(kind).validator.validate_python, len(kind._fields))
    for number, kind in KINDS.items()
}


def pack(value: object) -> bytes:
    return msgpack.packb(value)


def unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, use_list=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise RejectedError("malformed") from None


def encode(message: Message) -> bytes:
    """An empty proof is left out, so that earlier releases find the same fingerprint."""
    unsigned = isinstance(message, Item) and not message.proof
    return pack((_NUMBERS[type(message)], *(message[:-1] if unsigned else message)))


def decode(fields: object) -> Message:
    """Checks an unpacked message. Fields that a newer version appended are ignored."""
    if not (isinstance(fields, tuple) and fields and isinstance(fields[0], int)):
        raise RejectedError("malformed")
    if fields[0] not in _VALIDATORS:
        raise RejectedError("unknown_message")
    validate, known = _VALIDATORS[fields[0]]
    try:
        message: Message = validate(fields[1 : known + 1])
    except ValueError:
        raise RejectedError("bad_value") from None
    return message


def join_body(sender: str, encoded: Sequence[bytes]) -> bytes:
    """`[sender, *messages]`, from messages that were encoded once for many recipients."""
    array16 = b"\xdc" + (len(encoded) + 1).to_bytes(2)
    return b"".join((array16, pack(sender), *encoded))


def split_body(body: bytes) -> tuple[str, tuple[object, ...]]:
    fields = unpack(body)
    if not (isinstance(fields, tuple) and fields and isinstance(fields[0], str) and fields[0]):
        raise RejectedError("malformed")
    return fields[0], fields[1:]


def fragments(encoded: bytes) -> Iterator[Fragment]:
    message_hash = _hash(encoded)
    starts = range(0, len(encoded), FRAGMENT_BYTES)
    for position, start in enumerate(starts):
        yield Fragment(message_hash, position, len(starts), encoded[start : start + FRAGMENT_BYTES])


def _hash(encoded: bytes) -> bytes:
    return blake2b(encoded, digest_size=8).digest()


class MessageReassembler:
    """Collects fragments, from any senders, until a message is whole."""

    def __init__(self) -> None:
        self._incomplete: dict[tuple[bytes, int], dict[int, bytes]] = {}

    def add(self, fragment: Fragment) -> bytes | None:
        if fragment.position >= fragment.total:
            raise RejectedError("bad_value")
        key = fragment.message_hash, fragment.total
        parts = self._incomplete.pop(key, {})
        parts[fragment.position] = fragment.data
        if len(parts) == fragment.total:
            whole = b"".join(parts[position] for position in range(fragment.total))
            if _hash(whole) != fragment.message_hash:  # another sender has put in a part
                raise RejectedError("bad_value")
            return whole
        self._incomplete[key] = parts
        if len(self._incomplete) > MAX_INCOMPLETE_MESSAGES:
            del self._incomplete[next(iter(self._incomplete))]
        return None
