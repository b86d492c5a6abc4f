"""What instances print: the latest of it, within a limit for each instance, service and node."""

import heapq
import time
from collections import Counter, deque
from collections.abc import Collection, Container, Iterable, Iterator
from typing import NamedTuple

from overlane.runtime.topic import Topic
from overlane_protocol.calls.instances import InstanceLogEntry, LogSource

# All of it is in memory as well as on disk. Beyond a shared limit, the longest logs are shortened.
INSTANCE_BYTES = 512 * 1024
SERVICE_BYTES = 4 * 1024 * 1024
NODE_BYTES = 16 * 1024 * 1024
TRIMMED_SHARE = 15 / 16  # of a shared limit; what is freed lets many writes pass without a search
CHUNK_BYTES = 2048  # lines are dropped so many at a time, so even a short log keeps some
CHUNK_OVERHEAD_BYTES = 200  # Python's own cost for a chunk, so that short lines count too
MAX_LINE_BYTES = 8 * 1024  # so that output without newlines cannot grow a buffer for ever
UNKNOWN_SERVICE_S = 600.0  # for peers to bring a catalog that the node lost, or had not yet stored


class Chunk(NamedTuple):
    """Lines that came together. They are split only when read, to keep writes cheap."""

    stamp_ns: int  # unique on the node, and rising
    service: str
    instance: int
    source: LogSource
    lines: bytes

    @property
    def size(self) -> int:
        return len(self.lines) + CHUNK_OVERHEAD_BYTES


class Log:
    """Holds one instance's chunks. An instance that takes its number later carries it on."""

    def __init__(self, service: str, instance: int, owner: "Logs") -> None:
        self.service = service
        self.instance = instance
        self.chunks: deque[Chunk] = deque()
        self.size = 0
        self._owner = owner

    def add(self, source: LogSource, lines: bytes) -> None:
        for piece in _pieces(lines):
            self._owner.append(self, source, piece)


class Logs:
    """Owns the logs of this node's instances, which outlast them."""

    def __init__(self) -> None:
        self.added: Topic[Chunk] = Topic()
        self.dropped: Topic[Chunk] = Topic()
        self._by_service: dict[str, dict[int, Log]] = {}
        self._sizes: Counter[str] = Counter()  # by service
        self._size = 0
        self._stamp_ns = 0
        self._unknown: set[str] = set()  # restored services that the catalog has yet to show
        self._unknown_until = time.monotonic() + UNKNOWN_SERVICE_S

    def of(self, service: str, instance: int) -> Log:
        logs = self._by_service.setdefault(service, {})
        return logs.get(instance) or logs.setdefault(instance, Log(service, instance, self))

    def append(self, log: Log, source: LogSource, lines: bytes) -> None:
        if self._by_service.get(log.service, {}).get(log.instance) is log:  # or it was deleted
            stamp_ns = max(time.time_ns(), self._stamp_ns + 1)
            self.added.publish(chunk := Chunk(stamp_ns, log.service, log.instance, source, lines))
            self._keep(log, chunk)

    def restore(self, chunk: Chunk) -> None:
        """Takes back a chunk of an earlier run. They must come in order, before any new one."""
        self._unknown.add(chunk.service)
        self._keep(self.of(chunk.service, chunk.instance), chunk)

    def chunks(self) -> list[Chunk]:
        return [chunk for log in self._all() for chunk in log.chunks]

    def tail(
        self, service: str, count: int, after_ns: int = 0, instance: int | None = None
    ) -> list[InstanceLogEntry]:
        logs = self._by_service.get(service, {}).values()
        chosen = (reversed(log.chunks) for log in logs if instance in (None, log.instance))
        found: list[InstanceLogEntry] = []
        for stamp_ns, _, number, source, lines in heapq.merge(*chosen, reverse=True):
            left = count - len(found)
            if stamp_ns <= after_ns or left <= 0:
                break
            for line in reversed(lines.rsplit(b"\n", left)[-left:]):
                found.append(InstanceLogEntry(stamp_ns, source, line_text(line), number))
        return found[::-1]

    def keep_only(self, services: Container[str]) -> None:
        waiting = self._unknown if time.monotonic() < self._unknown_until else ()
        self._unknown = {name for name in waiting if name not in services}
        for name in [name for name in self._by_service if name not in services]:
            if name not in self._unknown:
                for log in self._by_service.pop(name).values():
                    self._shorten(log, 0)
                del self._sizes[name]

    def _all(self) -> list[Log]:
        return [log for logs in self._by_service.values() for log in logs.values()]

    def _keep(self, log: Log, chunk: Chunk) -> None:
        self._stamp_ns = chunk.stamp_ns
        log.chunks.append(chunk)
        self._count(log, chunk.size)
        self._shorten(log, INSTANCE_BYTES)
        if self._sizes[log.service] > SERVICE_BYTES:
            self._shorten_longest(self._by_service[log.service].values(), SERVICE_BYTES)
        if self._size > NODE_BYTES:
            self._shorten_longest(self._all(), NODE_BYTES)

    def _shorten_longest(self, logs: Collection[Log], limit: int) -> None:
        share = _fair_share((log.size for log in logs), int(limit * TRIMMED_SHARE))
        for log in logs:
            self._shorten(log, share)

    def _shorten(self, log: Log, size: int) -> None:
        while log.size > size:
            self._count(log, -(chunk := log.chunks.popleft()).size)
            self.dropped.publish(chunk)

    def _count(self, log: Log, size: int) -> None:
        log.size += size
        self._sizes[log.service] += size
        self._size += size


def line_text(line: bytes) -> str:
    return line.removesuffix(b"\r").decode(errors="replace")


def _pieces(lines: bytes) -> Iterator[bytes]:
    """Whole lines of up to `CHUNK_BYTES` together, or a longer one alone."""
    start = 0
    while len(lines) - start > CHUNK_BYTES:
        end = lines.rfind(b"\n", start, start + CHUNK_BYTES)
        if end < 0 and (end := lines.find(b"\n", start)) < 0:
            break
        yield lines[start : min(end, start + MAX_LINE_BYTES)]
        start = end + 1
    yield lines[start : start + MAX_LINE_BYTES]


def _fair_share(sizes: Iterable[int], total: int) -> int:
    """Max-min fairness: the largest cap under which the sizes add up to at most `total`."""
    waiting = sorted(sizes, reverse=True)
    while waiting and waiting[-1] * len(waiting) <= total:
        total -= waiting.pop()
    return total // len(waiting) if waiting else INSTANCE_BYTES
