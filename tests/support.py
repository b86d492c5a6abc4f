"""What tests of live agents share."""

import asyncio
import os
import random
import socket
import sys
from contextlib import suppress
from itertools import cycle
from typing import NamedTuple

from overlane.config import environ_without_settings, load_config
from overlane.hosting.ports import BACKEND_PORTS, is_unused
from overlane.node.agent import run_agent
from overlane.runtime.sockets import bind
from overlane.testbed.echo import best_round_trip_ms
from overlane.testbed.local import LocalAgent, until
from overlane_protocol.address import split_address


class AgentInThisProcess(LocalAgent):
    _task = None

    @property
    def running(self):
        return self._task is not None and not self._task.done()

    @property
    def log(self):
        return repr(self._task.exception()) if self._task and self._task.done() else ""

    async def _launch(self):
        self._stop = asyncio.Event()
        config = load_config(self.folder / "config.json", {}, {})
        self._task = asyncio.create_task(run_agent(config, self._stop))

    async def stop(self):
        await self.api.close()
        if self.running:
            self._stop.set()
            await self._task


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


async def spawn_overlane(*words, agent=None, env=None, cwd=None):
    environment = environ_without_settings()
    if agent:
        environment |= {"OVERLANE_API": agent.api.url, "OVERLANE_TOKEN": agent.config["token"]}
    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "overlane", *map(str, words)),
        env=environment | (env or {}),
        cwd=cwd,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )


async def overlane(*words, **options):
    """Runs the command as a user would."""
    process = await spawn_overlane(*words, **options)
    out, err = await process.communicate()
    assert b"Traceback" not in err, err.decode()
    return Outcome(process.returncode, out.decode(), err.decode())


async def eventually(ask, holds=bool, within_s=40):
    """Polls `ask()` until its answer `holds`, and returns that answer."""
    answer = None

    async def check():
        nonlocal answer
        answer = await ask()
        return holds(answer)

    try:
        await until(check, "a condition", within_s)
    except Exception as error:
        error.add_note(f"the last answer was {answer!r}")
        raise
    return answer


async def declare(agent, name, **service):
    return await agent.api.request("PUT", f"/v1/services/{name}", service)


async def open_lane(agent, service, **fields):
    return await agent.api.request("POST", "/v1/lanes", {"service": service, **fields})


async def member(agent, name):
    return next((m for m in await agent.api.get("/v1/members") if m["name"] == name), None)


async def holds_nothing(agent):
    await eventually(lambda: member(agent, agent.name), lambda m: not any(m["used"].values()))


async def connect(address):
    return await asyncio.open_connection(*split_address(address))


async def exchange(address, data):
    """Sends the data, half-closes, and returns all that comes back."""
    reader, writer = await connect(address)
    writer.write(data)
    writer.write_eof()
    try:
        return await reader.read()
    finally:
        writer.close()


async def datagram_echo(address, data, source="127.0.0.1"):
    """What comes back for one datagram. It is sent again while nothing does, as UDP allows loss."""
    loop = asyncio.get_running_loop()
    with bind(f"{source}:0", socket.SOCK_DGRAM) as sock:
        sock.connect(split_address(address))
        for _ in range(20):
            sock.send(data)
            with suppress(TimeoutError):
                return await asyncio.wait_for(loop.sock_recv(sock, 65_535), 2)
    raise AssertionError("no answer")


def _own_ports():
    """This worker's share of those that neither the kernel nor an agent hands out."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    ports = range(10_000, BACKEND_PORTS.start)[worker % workers :: workers]
    return cycle(random.SystemRandom().sample(ports, len(ports)))


_PORTS = _own_ports()


def free_port():
    """One that nothing else takes before the test binds it."""
    return next(filter(is_unused, _PORTS))


async def round_trip_ms(address, tries=5):
    return await best_round_trip_ms(connect(address), tries)
