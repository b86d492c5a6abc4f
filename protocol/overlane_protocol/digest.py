"""Anti-entropy: a digest in three levels, by which two nodes find their differences cheaply.

Equal summaries end the exchange at 4 bytes. Otherwise bucket hashes narrow the difference down,
and the fingerprints in the unequal buckets name the items to send.
"""

import struct
from collections.abc import Hashable
from hashlib import blake2b
from zlib import crc32

from overlane_protocol import codec
from overlane_protocol.messages import Entry, Item, Member

BUCKETS = 64  # fixed by the wire format; their hashes fit in one datagram
_HASHES = struct.Struct(f"!{BUCKETS}I")


def _bucket_and_key(item: Item) -> tuple[int, Hashable]:
    """A member and its records share a bucket, so they travel together."""
    if isinstance(item, Entry):
        return crc32(item.key.encode()) % BUCKETS, (item.key,)
    section = "" if isinstance(item, Member) else item.section
    return crc32(item.name.encode()) % BUCKETS, (item.name, section)


class Digest:
    """Keeps a fingerprint of each item in the replica, and their XOR by bucket and in all."""

    def __init__(self) -> None:
        self.summary = 0
        self._hashes = [0] * BUCKETS
        self._buckets: list[dict[Hashable, tuple[int, Item]]] = [{} for _ in range(BUCKETS)]

    def put(self, item: Item) -> None:
        bucket, key = _bucket_and_key(item)
        fingerprint = int.from_bytes(blake2b(codec.encode(item), digest_size=4).digest())
        replaced, _ = self._buckets[bucket].get(key, (0, item))
        self._buckets[bucket][key] = fingerprint, item
        self._toggle(bucket, fingerprint ^ replaced)

    def discard(self, item: Item) -> None:
        bucket, key = _bucket_and_key(item)
        fingerprint, _ = self._buckets[bucket].pop(key, (0, item))
        self._toggle(bucket, fingerprint)

    def hashes(self) -> bytes:
        return _HASHES.pack(*self._hashes)

    def unequal_buckets(self, hashes: bytes) -> list[int]:
        if len(hashes) != _HASHES.size:
            return []
        return [i for i, theirs in enumerate(_HASHES.unpack(hashes)) if theirs != self._hashes[i]]

    def fingerprints(self, bucket: int) -> bytes:
        held = self._buckets[bucket % BUCKETS].values()
        return b"".join(fingerprint.to_bytes(4) for fingerprint, _ in held)

    def compare(self, bucket: int, fingerprints: bytes) -> tuple[list[Item], bool]:
        """The items that the other side lacks, and whether it has any that we lack."""
        theirs = set(struct.unpack_from(f"!{len(fingerprints) // 4}I", fingerprints))
        mine = self._buckets[bucket % BUCKETS].values()
        lacking = [item for fingerprint, item in mine if fingerprint not in theirs]
        return lacking, not theirs <= {fingerprint for fingerprint, _ in mine}

    def _toggle(self, bucket: int, fingerprint: int) -> None:
        self._hashes[bucket] ^= fingerprint
        self.summary ^= fingerprint
