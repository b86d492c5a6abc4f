"""What one backend prints, on its way to its instance's log."""

import asyncio
import json
from collections.abc import Iterable

from overlane.hosting.logs import MAX_LINE_BYTES, Log, line_text

MAX_BYTES_PER_S = 16e6  # for each backend; reading faster would take the event loop from lanes
RECENT_BYTES = 4096  # searched for the cause of a failure; enough for a traceback
MIN_HIDDEN_LINE = 4  # of a secret with several lines; a shorter one is mostly punctuation
HIDDEN = b"(hidden)"


class Output:
    """Writes one backend's output to its log in whole lines, without secrets, and keeps the end."""

    def __init__(self, log: Log | None = None) -> None:
        self._log = log
        self._unfinished = b""
        self._recent = b""
        self._hidden: list[bytes] = []  # the longest first, as one may hold another

    @property
    def recent(self) -> str:
        return self._recent.decode(errors="replace")

    @property
    def last_line(self) -> str:
        return line_text(self._recent.rpartition(b"\n")[2]).strip()

    @property
    def latest(self) -> str:
        """As `last_line`, of a backend that still runs and may be in the middle of one."""
        return line_text(self._redact(self._unfinished)).strip() or self.last_line

    def hide(self, secrets: Iterable[str]) -> None:
        """Replaces each of them wherever it is printed as it is, or as a quoted string."""
        forms = set()
        for secret in secrets:
            lines = [line.strip() for line in secret.split("\n")]
            forms |= {line for line in lines if len(lines) == 1 or len(line) >= MIN_HIDDEN_LINE}
            forms |= {json.dumps(secret)[1:-1], repr(secret)[1:-1]}
        self._hidden = sorted((form.encode() for form in forms if form), key=len, reverse=True)

    async def write(self, data: bytes) -> None:
        lines, newline, self._unfinished = (self._unfinished + data).rpartition(b"\n")
        if newline:
            self._add(self._redact(lines))
        held_back = len(self._hidden[0]) if self._hidden else 0  # a secret may have begun there
        if len(self._unfinished) > MAX_LINE_BYTES + held_back:
            line = self._redact(self._unfinished)
            cut = max(len(line) - held_back, 0)
            self._add(line[:cut])
            self._unfinished = line[cut:]
        # A backend that prints without end is slowed down, and the agent's loop is not.
        await asyncio.sleep(len(data) / MAX_BYTES_PER_S if len(data) > MAX_LINE_BYTES else 0)

    def flush(self) -> None:
        if self._unfinished:
            self._add(self._redact(self._unfinished))
            self._unfinished = b""

    def note(self, message: str) -> None:
        if self._log:
            self._log.add("agent", message.encode(errors="replace"))

    def _redact(self, data: bytes) -> bytes:
        for secret in self._hidden:
            data = data.replace(secret, HIDDEN)
        return data

    def _add(self, lines: bytes) -> None:
        if self._log:
            self._log.add("instance", lines)
        if text := lines.rstrip():
            earlier, _, last = (self._recent + b"\n" + text).rpartition(b"\n")
            self._recent = earlier[-RECENT_BYTES:] + b"\n" + last[:MAX_LINE_BYTES]
