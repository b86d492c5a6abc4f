"""The interface that every driver implements, and what the drivers share."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from overlane.hosting.output import Output
from overlane.hosting.ports import probe
from overlane.hosting.secret_files import SecretFiles
from overlane.model.catalog import Service
from overlane.model.run import Health
from overlane.runtime.topic import Topic

LAST_OUTPUT_S = 0.5  # the wait for what a backend printed as it ended
# A server that passes its first check may yet go into the background, or open its UDP port. It is
# watched for so long at most, which is added to the start of one that never comes to rest.
SETTLE_S = 0.3
SETTLE_POLL_S = 0.005  # short, because a lane is waiting


class Launch(NamedTuple):
    """What every backend is started with."""

    service: Service
    output: Output
    secrets: SecretFiles
    room: str | None  # the only one that it will ever hold


class Backend(ABC):
    """The process, container or endpoint behind an instance. Its supervisor starts it once."""

    def __init__(self, launch: Launch) -> None:
        service = launch.service
        self.addresses: list[str] = []  # where it may be listening, once it has started
        self.address = ""  # the one of those that the health check is trying
        self.addresses_changed: Topic[()] = Topic()
        self.why_slow = "it is still starting"  # the cause to report if `start` times out
        self.secret_names: tuple[str, ...] = ()  # the files that it has read
        self.proxy_protocol = service.run.proxy_protocol  # its checks need the header too
        self._service = service
        self._run = service.run
        self._output = launch.output
        self._room = launch.room
        self._secret_files = launch.secrets
        self._secrets: dict[str, str] = {}
        self._confirmed = False
        # With `both` only TCP is checked: some servers open their UDP port only for a session.
        self._transport = service.transports[0]
        self._port = service.run.port or 0  # the one that the program itself listens on
        health = service.run.health or Health()
        self._check_within_s = health.timeout_s
        # A server with a check of its own gets no bare connection or empty datagram.
        self._may_probe = not (health.http or health.command)

    @abstractmethod
    async def start(self) -> None:
        """Starts it and learns its `addresses`, or raises OverlaneError. It may be cancelled."""

    @abstractmethod
    async def stop(self, grace_s: float) -> None:
        """Removes whatever `start` made, however far it got."""

    @abstractmethod
    async def _execute(self, command: Sequence[str], output: Output) -> int:
        """Runs a command beside the backend, and returns its status."""

    @abstractmethod
    async def why_not_listening(self) -> str | None:
        """None if it listens at `address`, or if only a probe could tell and none is allowed."""

    async def execute(self, command: Sequence[str]) -> tuple[int, str]:
        """Runs a health command, for its status and its last line of output."""
        output = Output()
        output.hide(self._secrets.values())
        return await self._execute(command, output), output.last_line

    async def confirm_start(self) -> None:
        """Follows the first good check. Raises OverlaneError if that was not to be trusted."""
        deadline = time.monotonic() + SETTLE_S
        while await self._is_unsettled() and time.monotonic() < deadline:
            await asyncio.sleep(SETTLE_POLL_S)
        self._confirmed = True

    async def diagnose(self) -> str | None:
        """The likely cause of its failure with the remedy, if any. It is asked before `stop`."""
        return None

    async def exited(self) -> str:
        """Waits for the backend to end, and says how it did."""
        return await asyncio.Future()

    async def raise_limits(self, lanes: int) -> None:
        """Raises the backend's limits, if it has any, to suit this many lanes."""
        return

    async def _is_unsettled(self) -> bool:
        return False

    async def _read_secrets(self) -> None:
        files = self._run.secrets or {}
        self._secrets = await self._secret_files.read(files)
        self._output.hide(self._secrets.values())
        self.secret_names = tuple(files.values())

    async def _probe(self, *, proxied: bool = False) -> str | None:
        return await probe(
            self._transport,
            self.address,
            proxied=proxied,
            proxy_protocol=self.proxy_protocol,
            within_s=self._check_within_s,
        )

    def _why_ended_early(self, status: int | None) -> str | None:
        if status == 0 and not self._confirmed:
            return "if it went into the background, run it in the foreground"
        return None

    def _environment(self) -> dict[str, str]:
        own = self._run.env or {}
        # Python holds back what it prints to a pipe, and its log would stay empty.
        defaults = {"PORT": str(self._port), "PYTHONUNBUFFERED": "1"}
        found = defaults | dict(zip(own, with_port(own.values(), self._port), strict=True))
        found |= self._secrets
        return found if self._room is None else found | {"ROOM": self._room}


def with_port(words: Iterable[str], port: int) -> list[str]:
    return [word.replace("{port}", str(port)) for word in words]
