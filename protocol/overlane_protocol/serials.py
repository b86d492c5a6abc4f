"""The serial that names each write to the catalog, and the markers that list the retired ones.

A write is retired once it has been replaced or deleted. Remembering that takes one bit, so a
deletion need not be kept. Serials travel in an entry's `writer` and markers are entries, so
release 1.0 stores both and passes them on unchanged.
"""

import re
from hashlib import blake2b
from typing import NamedTuple

from overlane_protocol.messages import Entry

BLOCK_SIZE = 4096  # serials for each marker, whose bitmap then fits in half a datagram
MARKER_PREFIX = "retired/"

_SERIAL = re.compile(r"\t([0-9a-f]{17,32})\.([0-9a-f]{3})")  # no node's name holds a tab


class Serial(NamedTuple):
    """A block belongs to one session, so not even a node restored from a backup reuses a serial."""

    block: str
    number: int

    @classmethod
    def nth(cls, session: bytes, count: int) -> "Serial":
        return cls(f"{session.hex()}{count // BLOCK_SIZE:x}", count % BLOCK_SIZE)

    @classmethod
    def of_key(cls, key: str) -> "Serial":
        """Stands for all the writes of a key that have no serial, up to the marker's stamp."""
        return cls(blake2b(key.encode(), digest_size=8).hexdigest(), 0)

    @property
    def marker_key(self) -> str:
        return MARKER_PREFIX + self.block


def writer_field(name: str, serials: list[Serial]) -> str:
    return name + "".join(f"\t{block}.{number:03x}" for block, number in serials)


def writer_name(entry: Entry) -> str:
    return entry.writer.partition("\t")[0].strip()


def serials_of(entry: Entry) -> list[Serial]:
    """The entry's own, and then that of the write it replaced. Release 1.0 gives neither."""
    return [Serial(block, int(number, 16)) for block, number in _SERIAL.findall(entry.writer)]


def is_marker(entry: Entry) -> bool:
    return entry.key.startswith(MARKER_PREFIX)


def bitmap_of(marker: Entry | None) -> int:
    return int.from_bytes((marker.payload or b"")[: BLOCK_SIZE // 8], "little") if marker else 0


def make_marker(key: str, stamp_ms: int, bitmap: int) -> Entry:
    """Its writer is the count of bits, so that a union also wins where the last write does."""
    payload = bitmap.to_bytes((bitmap.bit_length() + 7) // 8, "little")
    return Entry(key, stamp_ms, f"{bitmap.bit_count():04}", payload)
