"""Structured logs: JSON lines for machines, or key=value text on a terminal."""

import json
import logging
import os
import queue
import sys
import threading
from contextlib import suppress
from datetime import UTC, datetime

MAX_WAITING_LINES = 20_000  # a line for each entry of a full catalog; a few MiB
FLUSH_S = 2.0  # at exit, so that a reader that has stopped cannot keep the agent alive


class _Formatter(logging.Formatter):
    """Writes a record and its `fields` as one line."""

    def __init__(self, node: str, as_json: bool) -> None:
        super().__init__()
        self._node = node
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        level, message = record.levelname.lower(), record.getMessage()
        if self._as_json:
            head = {"time": time, "level": level, "agent": self._node, "message": message}
            return json.dumps(head | fields, default=str)
        details = " ".join(f"{key}={value}" for key, value in fields.items())
        return f"{time[11:23]} {level:<7} {message}  {details}".rstrip()


class _BackgroundHandler(logging.Handler):
    """Writes from a thread, so that a full pipe or a slow disk loses lines and stops no lane."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._waiting = queue.SimpleQueue[str | threading.Event]()  # lines, and calls to flush
        self._dropped = 0
        threading.Thread(target=self._write_lines, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._waiting.qsize() >= MAX_WAITING_LINES:
            self._dropped += 1
            return
        try:
            self._report_dropped()
            self._waiting.put(self.format(record))
        except Exception:
            self.handleError(record)

    def flush(self) -> None:
        self._report_dropped()
        self._waiting.put(written := threading.Event())
        written.wait(FLUSH_S)

    def _report_dropped(self) -> None:
        if self._dropped:
            message = f"{self._dropped} log lines were dropped, as standard error was not read"
            self._dropped = 0
            self._waiting.put(
                self.format(logging.makeLogRecord({"levelname": "WARNING", "msg": message}))
            )

    def _write_lines(self) -> None:
        """It takes all that waits, since each write must win the GIL back from a busy loop."""
        while True:
            batch = [self._waiting.get() for _ in range(max(1, self._waiting.qsize()))]
            text = "".join(f"{line}\n" for line in batch if isinstance(line, str))
            data = memoryview(text.encode(errors="backslashreplace"))
            with suppress(OSError):  # there is nowhere to report it
                while data:
                    data = data[os.write(self._descriptor, data) :]
            for flush in batch:
                if isinstance(flush, threading.Event):
                    flush.set()


def flush_logs() -> None:
    """Waits until the lines so far are written."""
    for handler in logging.getLogger().handlers:
        handler.flush()


def configure_logs(node: str, level: str, format: str) -> None:
    handler = _BackgroundHandler(sys.stderr.fileno())
    as_json = format == "json" or (format == "auto" and not sys.stderr.isatty())
    handler.setFormatter(_Formatter(node, as_json))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("overlane").setLevel(level.upper())
