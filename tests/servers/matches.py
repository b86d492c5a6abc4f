"""What the tests of rooms and of several instances share."""

import asyncio
import json
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from overlane_protocol.address import split_address
from tests.support import declare, eventually

SERVER = Path(__file__).with_name("match_server.py")
EDGE = {"role": "edge"}


class Answer(NamedTuple):
    pid: int
    version: str | None
    room: str | None


def match_server(**env):
    return {"command": [sys.executable, "-IS", "-u", str(SERVER)], "env": env}


async def start(overlay, nodes, rtt_ms=None, **service):
    """Returns once every agent has measured the overlay, and knows the service `s`."""
    if rtt_ms:
        overlay.emulate(rtt_ms)
    await overlay.start_all(nodes)
    await overlay.settled()
    await declare(overlay[next(iter(nodes))], "s", **{"run": match_server()} | service)
    for name in nodes:
        await eventually(lambda name=name: overlay[name].api.get("/v1/services"))


@asynccontextmanager
async def player(address, source="127.0.0.1"):
    """Gives a function that asks the server who it is. The answer is None once that has gone."""
    reader, writer = await asyncio.open_connection(*split_address(address), local_addr=(source, 0))

    async def ask():
        with suppress(ConnectionError):
            writer.write(b"\n")
            line = await asyncio.wait_for(reader.readline(), 40)
            return Answer(*json.loads(line)) if line else None
        return None

    try:
        yield ask
    finally:
        writer.close()


async def who(lane):
    async with player(lane["address"]) as ask:
        return await ask()


async def rooms(agent):
    return {x["room"]: (x["node"], x["lanes"]) for x in await agent.api.get("/v1/rooms")}


async def hosts_of(overlay, lanes):
    """Where each of the lanes leads by now."""
    now = (overlay[lane["path"][0]].api.get(f"/v1/lanes/{lane['id']}") for lane in lanes)
    return [lane["node"] for lane in await asyncio.gather(*now)]


async def metrics(agent):
    async with agent.api.open("GET", "/metrics") as response:
        return (await response.text()).splitlines()
