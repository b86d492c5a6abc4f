"""What every driver gives: one server, which is started once and stopped once."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from overlane.hosting.logs import Output
from overlane.hosting.ports import why_not_listening
from overlane.model.catalog import Service

STOP_GRACE_S = 3.0  # between SIGTERM and SIGKILL
LAST_OUTPUT_S = 0.5  # for what a server printed as it ended


class Server(ABC):
    def __init__(self, service: Service, output: Output) -> None:
        self.address = ""  # once it has started
        self.delay = "it is still starting"  # what to blame if `start` takes too long
        self._service = service
        self._run = service.run
        self._output = output

    @abstractmethod
    async def start(self) -> None:
        """Raises OverlaneError with the cause. It may be cancelled."""

    @abstractmethod
    async def stop(self, grace_s: float) -> None:
        """Removes whatever `start` made, however far it got."""

    @abstractmethod
    async def execute(self, command: Sequence[str]) -> tuple[int, str]:
        """Runs a command beside the server, for its status and its last line of output."""

    async def exited(self) -> str:
        """Waits for the server to end, and says how it did."""
        return await asyncio.Future()

    async def why_not_listening(self) -> str | None:
        local = not self._run.endpoints
        return await why_not_listening(self._service.protocol, self.address, local=local)

    async def allow_for(self, lanes: int) -> None:
        """Raises the server's limits, if it has any, to suit this many lanes."""
        return


def with_port(words: Iterable[str], port: int) -> list[str]:
    return [word.replace("{port}", str(port)) for word in words]


def variables(service: Service, port: int) -> dict[str, str]:
    own = service.run.env or {}
    # Python holds back what it prints to a pipe, and its log would stay empty.
    defaults = {"PORT": str(port), "PYTHONUNBUFFERED": "1"}
    return defaults | dict(zip(own, with_port(own.values(), port), strict=True))
