"""The interface that every driver implements, and what the drivers share."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from overlane.hosting.logs import Output
from overlane.model.catalog import Service
from overlane.model.run import Health
from overlane.runtime.topic import Topic

STOP_GRACE_S = 3.0  # between SIGTERM and SIGKILL; its resources stay reserved meanwhile
LAST_OUTPUT_S = 0.5  # the wait for what a backend printed as it ended


class Backend(ABC):
    """The process, container or endpoint behind an instance. Its supervisor starts it once."""

    def __init__(self, service: Service, output: Output, room: str | None = None) -> None:
        """`room` is the only one that it will ever hold."""
        self.address = ""  # once it has started; of several, the one that is being checked
        self.addresses_changed: Topic[()] = Topic()
        self.why_slow = "it is still starting"  # the cause to report if `start` times out
        self._service = service
        self._run = service.run
        self._output = output
        self._room = room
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
    async def execute(self, command: Sequence[str]) -> tuple[int, str]:
        """Runs a command beside the backend, for its status and its last line of output."""

    @abstractmethod
    async def why_not_listening(self) -> str | None:
        """None if it listens at `address`, or if only a probe could tell and none is allowed."""

    async def exited(self) -> str:
        """Waits for the backend to end, and says how it did."""
        return await asyncio.Future()

    def addresses(self) -> list[str]:
        """Where it may be listening. The health check finds out which of them serves."""
        return [self.address]

    async def raise_limits(self, lanes: int) -> None:
        """Raises the backend's limits, if it has any, to suit this many lanes."""
        return

    def _environment(self) -> dict[str, str]:
        own = self._run.env or {}
        # Python holds back what it prints to a pipe, and its log would stay empty.
        defaults = {"PORT": str(self._port), "PYTHONUNBUFFERED": "1"}
        found = defaults | dict(zip(own, with_port(own.values(), self._port), strict=True))
        return found if self._room is None else found | {"ROOM": self._room}


def with_port(words: Iterable[str], port: int) -> list[str]:
    return [word.replace("{port}", str(port)) for word in words]
