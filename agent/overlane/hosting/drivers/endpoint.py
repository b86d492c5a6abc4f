"""The backend for `run.endpoints`, which starts nothing and so needs no driver."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from overlane.errors import OverlaneError
from overlane.hosting.drivers.backend import Backend, with_port
from overlane.hosting.drivers.process import run_once
from overlane.hosting.logs import Output
from overlane.hosting.ports import NOTHING_LISTENS, is_listed, probe
from overlane.model.catalog import Service
from overlane.runtime.names import LOOK_UP_EVERY_S, resolve
from overlane_protocol.address import split_address


class Endpoint(Backend):
    """A backend that already runs at a declared address; the agent never starts or stops."""

    def __init__(self, service: Service, output: Output, declared: str) -> None:
        super().__init__(service, output)
        self.why_slow = f"{declared} does not answer"
        self._declared = declared
        self._addresses: list[str] = []
        self._following: asyncio.Task[None] | None = None
        self._ever_listed = False  # until then it may be behind address translation

    async def start(self) -> None:
        try:
            self._addresses = await resolve(self._declared)
        except OSError as error:
            raise OverlaneError(f"cannot resolve {self._declared}: {error.strerror}") from None
        if self._addresses != [self._declared]:
            self._following = asyncio.create_task(self._follow_name())

    async def stop(self, grace_s: float) -> None:
        if self._following:
            self._following.cancel()

    def addresses(self) -> list[str]:
        return self._addresses

    async def why_not_listening(self) -> str | None:
        protocol = self._service.protocol
        if listed := await is_listed(protocol, self.address):
            self._ever_listed = True
            return None
        if self._may_probe:
            return await probe(protocol, self.address, within_s=self._check_within_s)
        # A name such as localhost has an address in each family, and the server may use only one.
        for other in set(self._addresses) - {self.address}:
            self._ever_listed |= bool(await is_listed(protocol, other))
        absent = listed is False and self._ever_listed
        return f"{NOTHING_LISTENS} {self.address}" if absent else None

    async def execute(self, command: Sequence[str]) -> tuple[int, str]:
        host, port = split_address(self.address)
        env = {"HOST": host, "PORT": str(port)}
        return await run_once(with_port(command, port), self._run, env)

    async def _follow_name(self) -> None:
        while True:
            await asyncio.sleep(LOOK_UP_EVERY_S)
            with suppress(OSError):  # the last addresses are the best guess
                found = await resolve(self._declared)
                if set(found) != set(self._addresses):
                    self._output.note(f"{self._declared} is now {', '.join(found)}")
                    self._addresses = found
                    self.addresses_changed.publish()
