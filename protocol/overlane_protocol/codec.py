"""Typed values and messages to msgpack and back, and large messages to fragments and back."""

from collections.abc import Iterator, Sequence
from hashlib import blake2b
from types import NoneType
from typing import Any, TypeVar, get_args

import msgpack
from pydantic import BaseModel, TypeAdapter, ValidationError

from overlane_protocol.envelope import RejectedError
from overlane_protocol.messages import KINDS, Fragment, Item, Message

FRAGMENT_BYTES = 960  # leaves room in a datagram for the envelope, the sender's name and the fields
MAX_INCOMPLETE_MESSAGES = 64  # bounds the memory that lost fragments can hold

T = TypeVar("T")

_ADAPTERS: dict[type, TypeAdapter[Any]] = {}  # built on first use, as most calls are rare
_NUMBERS = {kind: number for number, kind in KINDS.items()}
_VALIDATORS = {
    number: (TypeAdapter(kind).validator.validate_python, len(kind._fields))
    for number, kind in KINDS.items()
}


def pack(value: object) -> bytes:
    return msgpack.packb(value, default=BaseModel.model_dump)


def unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, use_list=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise RejectedError("malformed") from None


def unpack_as(kind: type[T], data: bytes | None) -> T:
    try:
        return validate(kind, unpack(data or b""))
    except ValueError:
        raise RejectedError("bad_value") from None


def validate(kind: type[T], value: object) -> T:
    """Types an unpacked value. The ValueError never quotes it, since it may hold a key."""
    if kind not in _ADAPTERS:
        _ADAPTERS[kind] = TypeAdapter(kind)
    try:
        typed: T = _ADAPTERS[kind].validate_python(_known_part(kind, value))
    except ValidationError as error:
        first = error.errors()[0]
        names: dict[int | str, str] = dict(enumerate(getattr(kind, "_fields", ())))
        where = names.get(first["loc"][0], first["loc"][0]) if first["loc"] else "the whole"
        raise ValueError(f"{where}: {first['msg']}") from None
    return typed


def _known_part(kind: Any, value: object) -> object:
    """Drops what a later release has added: fields at the end of a tuple, or in place of nil."""
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return tuple(map(_known_part, kind.__annotations__.values(), value))  # to the shorter
    if isinstance(value, tuple) and ... in get_args(kind):
        item = get_args(kind)[0]
        if hasattr(item, "_fields"):  # a renewal's thousands of plain ids need no visit
            return tuple(_known_part(item, each) for each in value)
    return None if kind is NoneType else value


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
