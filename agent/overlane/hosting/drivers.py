"""The ways to get a server for a service: start a process, or use one that already runs."""

import asyncio
import os
import signal
import socket
from contextlib import suppress
from typing import Protocol

from overlane.errors import OverlaneError
from overlane.model.catalog import Service
from overlane.sockets import resolve

STOP_GRACE_S = 3.0
INHERITED = ("PATH", "HOME", "LANG", "TZ")


class Server(Protocol):
    address: str

    async def exited(self) -> str:
        """Waits for the server to end, and says how it did."""

    async def stop(self) -> None: ...


class Endpoint:
    def __init__(self, address: str) -> None:
        self.address = address

    async def exited(self) -> str:
        return await asyncio.Future()

    async def stop(self) -> None:
        """It is not ours to stop."""


class Process:
    def __init__(self, process: asyncio.subprocess.Process, address: str) -> None:
        self.address = address
        self._process = process

    async def exited(self) -> str:
        return f"it exited with status {await self._process.wait()}"

    async def stop(self) -> None:
        with suppress(ProcessLookupError, TimeoutError):
            os.killpg(self._process.pid, signal.SIGTERM)
            await asyncio.wait_for(self._process.wait(), STOP_GRACE_S)
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        await self._process.wait()


async def start_server(service: Service, node: str) -> Server:
    if service.run.endpoints:
        address = service.run.endpoints[node]
        try:
            return Endpoint((await resolve(address))[0])
        except OSError as error:
            raise OverlaneError(f"cannot resolve {address}: {error.strerror}") from None
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [word.replace("{port}", port) for word in service.run.command or ()]
    environment = {name: os.environ[name] for name in INHERITED if name in os.environ}
    try:
        process = await asyncio.create_subprocess_exec(
            *command,
            env=environment | {"PORT": port},
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.DEVNULL,
            start_new_session=True,
        )
    except OSError as error:
        raise OverlaneError(f"cannot run {command[0]!r}: {error.strerror}") from None
    return Process(process, f"127.0.0.1:{port}")
