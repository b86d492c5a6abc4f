"""What instances print: the latest of it, in memory, for each instance."""

import asyncio
import heapq
import time
from collections import deque
from collections.abc import Container

from overlane_protocol.calls import LogEntry, LogSource

KEPT_BYTES = 512 * 1024  # for each instance, in memory
ENTRY_OVERHEAD_BYTES = 160  # Python's own cost for an entry, so that short lines count too
MAX_LINE_BYTES = 8 * 1024  # so that output without newlines cannot grow a buffer for ever
MAX_BYTES_PER_S = 16e6  # for each backend; reading faster would take the event loop from lanes


class Log:
    """Owns one instance's latest output. Lines are split only when read, to keep writes cheap."""

    def __init__(self) -> None:
        self._entries: deque[tuple[int, LogSource, bytes]] = deque()
        self._bytes = 0
        self._stamp_ns = 0

    def add(self, source: LogSource, lines: bytes) -> None:
        self._stamp_ns = max(time.time_ns(), self._stamp_ns + 1)
        self._entries.append((self._stamp_ns, source, lines))
        self._bytes += len(lines) + ENTRY_OVERHEAD_BYTES
        while self._bytes > KEPT_BYTES:
            self._bytes -= len(self._entries.popleft()[2]) + ENTRY_OVERHEAD_BYTES

    def tail(self, count: int, after_ns: int = 0) -> list[LogEntry]:
        found: list[LogEntry] = []
        for stamp_ns, source, lines in reversed(self._entries):
            room = count - len(found)
            if stamp_ns <= after_ns or room <= 0:
                break
            for line in reversed(lines.rsplit(b"\n", room)[-room:]):
                found.append(LogEntry(stamp_ns, source, _text(line)))
        return found[::-1]


class Logs:
    """Owns the logs of this node's instances, which outlast them."""

    def __init__(self) -> None:
        self._by_service: dict[str, dict[int, Log]] = {}

    def of(self, service: str, instance: int) -> Log:
        return self._by_service.setdefault(service, {}).setdefault(instance, Log())

    def tail(self, service: str, count: int, after_ns: int = 0) -> list[LogEntry]:
        tails = (log.tail(count, after_ns) for log in self._by_service.get(service, {}).values())
        return list(heapq.merge(*tails, key=lambda entry: entry.stamp_ns))[-count:]

    def keep_only(self, services: Container[str]) -> None:
        for name in [name for name in self._by_service if name not in services]:
            del self._by_service[name]


class Output:
    """Writes one backend's output to its instance's log in whole lines, and keeps the last."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._unfinished = b""
        self._last = b""

    @property
    def last_line(self) -> str:
        return _text(self._last.rstrip().rpartition(b"\n")[2]).strip()

    async def write(self, data: bytes) -> None:
        lines, newline, self._unfinished = (self._unfinished + data).rpartition(b"\n")
        if newline:
            self._add(lines)
        if len(self._unfinished) > MAX_LINE_BYTES:
            self.flush()
        # A backend that prints without end is slowed down, and the agent's loop is not.
        await asyncio.sleep(len(data) / MAX_BYTES_PER_S if len(data) > MAX_LINE_BYTES else 0)

    def flush(self) -> None:
        if self._unfinished:
            self._add(self._unfinished)
            self._unfinished = b""

    def note(self, message: str) -> None:
        self._log.add("agent", message.encode(errors="replace"))

    def _add(self, lines: bytes) -> None:
        self._log.add("instance", lines)
        if lines.strip():
            self._last = lines


def _text(line: bytes) -> str:
    return line[:MAX_LINE_BYTES].removesuffix(b"\r").decode(errors="replace")
