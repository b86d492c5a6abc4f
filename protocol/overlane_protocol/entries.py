"""This node's copy of the catalog's entries: the last write wins, and old deletions are dropped.

Whoever sees a write replaced or deleted retires its serial. A node that offers a retired write,
after an absence or from a backup, is answered with a deletion. A write that nobody has seen is not
retired, so it is accepted however old it is.
"""

import heapq
from collections.abc import Callable

from overlane_protocol.digest import Digest
from overlane_protocol.messages import Entry
from overlane_protocol.serials import (
    MARKER_PREFIX,
    Serial,
    bitmap_of,
    is_marker,
    make_marker,
    serials_of,
    writer_field,
)

KEPT_DELETIONS = 1000  # the latest, which still beat older writes that they never saw
DROPS_PER_TICK = 500  # a few ms of work, once the last node that needed them all has gone
# A marker does not say whether a write was deleted or replaced, so one from a peer is acted on only
# when the replacement has had time to arrive. This is half of what a full catalog may take.
MARKER_GRACE_S = 10.0

# A rollout's outcome, before its service's name. It has the stamp of the write that it is about.
PASSED, FAILED = OUTCOMES = "passed/", "failed/"

# These follow from other entries. If they needed room, a full catalog could not be edited.
_NOT_NAMES = (MARKER_PREFIX, "claim/", "plan/", "lock/", "member/", "invite/", *OUTCOMES)


def subject_of(outcome_key: str) -> str:
    return "service/" + outcome_key.partition("/")[2]


def is_name(key: str) -> bool:
    return not key.startswith(_NOT_NAMES)


class Entries:
    """Owns the entries by key, markers among them, and reports each that it stores or drops."""

    def __init__(
        self, name: str, session: bytes, digest: Digest, report: Callable[[Entry], None]
    ) -> None:
        self.held: dict[str, Entry] = {}
        self.names = 0  # of entries that count toward the limit, and are not deletions
        self.keep_deletions = False  # while a member would send back each one that is dropped
        self._name = name
        self._session = session
        self._digest = digest
        self._report = report
        self._writes = 0
        self._latest_retired_ms = -1
        self._grace_until: dict[str, float] = {}  # by marker
        self._deletions: dict[str, int] = {}  # the stamps of those that may be dropped, by key
        self._oldest: list[tuple[int, str]] = []  # a heap of them, and of some that were replaced

    def is_live(self, key: str) -> bool:
        return key in self.held and self.held[key].payload is not None

    def stamp(self, key: str, payload: bytes | None, clock_ms: int) -> Entry:
        """A new write, later than what it replaces and than any deletion that was dropped."""
        held = self.held.get(key)
        stamp_ms = max(clock_ms, held.stamp_ms + 1 if held else 0)
        if not self.is_live(key):
            stamp_ms = max(stamp_ms, self._latest_retired_ms + 1)
        serials = serials_of(held)[:1] if held else []
        if held and not serials:
            # Nothing can retire the writes of release 1.0, so this key's deletion must be kept.
            return Entry(key, stamp_ms, self._name, payload)
        if payload is not None or not serials:  # a deletion goes by the serial of what it deletes
            serials.insert(0, Serial.nth(self._session, self._writes))
            self._writes += 1
        return Entry(key, stamp_ms, writer_field(self._name, serials), payload)

    def receive(self, entry: Entry, now: float) -> Entry | None:
        """Takes a peer's entry. If it was deleted long ago, returns a deletion for that peer."""
        held = self.held.get(entry.key)
        if is_marker(entry):
            if bitmap_of(entry) & ~bitmap_of(held):
                self._grace_until[entry.key] = now + MARKER_GRACE_S
        elif entry.payload is not None and (held is None or held.version < entry.version):
            serial = _serial_or_key(entry)
            if self._is_retired(serial, entry.stamp_ms):
                if now < self._grace_until.get(serial.marker_key, 0):
                    return None
                # Only just later than the entry, so that it beats no other write.
                self.put(deletion := Entry(entry.key, entry.stamp_ms, entry.writer + " ", None))
                return deletion
        self.put(entry)
        return None

    def put(self, entry: Entry) -> bool:
        """Whether it is news."""
        if is_marker(entry):
            return self._merge_marker(entry.key, entry.stamp_ms, bitmap_of(entry))
        held, serials = self.held.get(entry.key), serials_of(entry)
        if held == entry:
            return False
        for serial in serials if entry.payload is None else serials[1:]:
            self._retire(serial, entry.stamp_ms)
        if held:
            loser, winner = (entry, held) if held.version >= entry.version else (held, entry)
            if serials_of(loser) or serials_of(winner):
                self._retire(_serial_or_key(loser), loser.stamp_ms)
            if winner is held:
                return False
        self.replace(entry)
        if entry.payload is None and serials:
            self._deletions[entry.key] = entry.stamp_ms
            heapq.heappush(self._oldest, (entry.stamp_ms, entry.key))
            self.drop_old_deletions(1)
        return True

    def replace(self, entry: Entry) -> None:
        """Stores it whatever is held. A locked overlay has its own rules for what may."""
        if is_name(entry.key):
            self.names += (entry.payload is not None) - self.is_live(entry.key)
        self._store(entry)
        self._deletions.pop(entry.key, None)

    def drop(self, key: str) -> None:
        entry = self.held.pop(key)
        self.names -= entry.payload is not None and is_name(key)
        self._deletions.pop(key, None)
        self._digest.discard(entry)
        self._report(entry)

    def drop_old_deletions(self, at_most: int = DROPS_PER_TICK) -> None:
        """All nodes keep the same latest ones, so their digests agree with no clock or vote."""
        if len(self._oldest) > 2 * len(self._deletions) + KEPT_DELETIONS:
            self._oldest = sorted((stamp_ms, key) for key, stamp_ms in self._deletions.items())
        while at_most and len(self._deletions) > KEPT_DELETIONS and not self.keep_deletions:
            stamp_ms, key = heapq.heappop(self._oldest)
            if self._deletions.get(key) == stamp_ms:
                self.drop(key)
                at_most -= 1

    def dropped_until_ms(self) -> int:
        """No deletion later than this has been dropped. It is 0 while there is room for all."""
        full = len(self._deletions) >= KEPT_DELETIONS
        return min(self._deletions.values()) if full else 0

    def _is_retired(self, serial: Serial, stamp_ms: int) -> bool:
        marker = self.held.get(serial.marker_key)
        return bool(
            marker and stamp_ms <= marker.stamp_ms and bitmap_of(marker) >> serial.number & 1
        )

    def _retire(self, serial: Serial, stamp_ms: int) -> None:
        self._merge_marker(serial.marker_key, stamp_ms, 1 << serial.number)

    def _merge_marker(self, key: str, stamp_ms: int, bitmap: int) -> bool:
        held = self.held.get(key)
        known = bitmap_of(held)
        if held and stamp_ms <= held.stamp_ms and not bitmap & ~known:
            return False
        self._latest_retired_ms = max(self._latest_retired_ms, stamp_ms)
        self._store(make_marker(key, max(stamp_ms, held.stamp_ms if held else 0), bitmap | known))
        return True

    def _store(self, entry: Entry) -> None:
        self.held[entry.key] = entry
        self._digest.put(entry)
        self._report(entry)


def _serial_or_key(entry: Entry) -> Serial:
    return next(iter(serials_of(entry)), None) or Serial.of_key(entry.key)
