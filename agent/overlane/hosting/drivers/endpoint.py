"""The backend for `run.endpoints`, which starts nothing and so needs no driver."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from overlane.errors import OverlaneError
from overlane.hosting.drivers.backend import Backend, Launch, with_port
from overlane.hosting.drivers.process_group import run_once
from overlane.hosting.output import Output
from overlane.hosting.ports import NOTHING_LISTENS, is_listed
from overlane.runtime.names import LOOK_UP_EVERY_S, resolve
from overlane_protocol.address import split_address


class Endpoint(Backend):
    """A backend that already runs at a declared address; the agent never starts or stops."""

    def __init__(self, launch: Launch, declared: str) -> None:
        super().__init__(launch)
        self.why_slow = f"{declared} does not answer"
        self._declared = declared
        self._following: asyncio.Task[None] | None = None
        self._ever_listed = False  # until then it may be behind address translation

    async def start(self) -> None:
        await self._read_secrets()
        try:
            self.addresses = await resolve(self._declared)
        except OSError as error:
            raise OverlaneError(f"cannot resolve {self._declared}: {error.strerror}") from None
        if self.addresses != [self._declared]:
            self._following = asyncio.create_task(self._follow_name())

    async def stop(self, grace_s: float) -> None:
        if self._following:
            self._following.cancel()

    async def why_not_listening(self) -> str | None:
        if listed := await is_listed(self._transport, self.address):
            self._ever_listed = True
            return None
        if self._may_probe:
            return await self._probe()
        # A name such as localhost has an address in each family, and the server may use only one.
        for other in set(self.addresses) - {self.address}:
            self._ever_listed |= bool(await is_listed(self._transport, other))
        absent = listed is False and self._ever_listed
        return f"{NOTHING_LISTENS} {self.address}" if absent else None

    async def _execute(self, command: Sequence[str], output: Output) -> int:
        host, port = split_address(self.address)
        env = {"HOST": host, "PORT": str(port)} | self._secrets
        return await run_once(with_port(command, port), self._run, env, output)

    async def _follow_name(self) -> None:
        while True:
            await asyncio.sleep(LOOK_UP_EVERY_S)
            with suppress(OSError):  # the last addresses are the best guess
                found = await resolve(self._declared)
                if set(found) != set(self.addresses):
                    self._output.note(f"{self._declared} is now {', '.join(found)}")
                    self.addresses = found
                    self.addresses_changed.publish()
