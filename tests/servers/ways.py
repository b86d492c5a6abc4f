"""An edge and a host, and each way by which a client can come in."""

import asyncio
import json
import shutil
import socket
from contextlib import asynccontextmanager, closing

import pytest

from overlane.runtime.sockets import bind, start_connecting
from overlane_protocol.address import join_address, split_address
from tests.support import declare, eventually, free_port, open_lane, spawn_overlane

IPS = {"edge": "127.0.0.2", "host": "127.0.0.3"}
WAYS = ("lane", "listen", "connect")


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"not installed: {', '.join(missing)}")


async def start(overlay, ips=IPS, **settings):
    roles = {name: "edge" if name == "edge" else "server" for name in ips}
    await overlay.start_all(
        {name: {"role": roles[name], "listen_host": ip, **settings} for name, ip in ips.items()}
    )
    await overlay.settled(strict=False)


async def publish(overlay, name="s", **service):
    """Declares a service with a `listen` port, waits until all have it, and returns the port."""
    service.setdefault("listen", free_port())
    agents = list(overlay.agents.values())
    await declare(agents[0], name, **service)

    async def versions():
        lists = [await agent.api.get("/v1/services") for agent in agents]
        found = [next((s for s in each if s["name"] == name), {}) for each in lists]
        return {repr([s.get(key) for key in ("name", *service)]) for s in found}

    await eventually(versions, lambda found: len(found) == 1)
    return service["listen"]


@asynccontextmanager
async def way_in(agent, way, port, *words):
    """The address at which a client finds the service `s`."""
    if way == "listen":
        yield join_address(agent.config["listen_host"], port)
    elif way == "lane":
        lane = await open_lane(agent, "s", ttl_s=600)
        yield lane["address"]
        await agent.api.request("DELETE", f"/v1/lanes/{lane['id']}")
    else:
        process = await spawn_overlane("connect", "s", "--json", *words, agent=agent)
        try:
            yield json.loads(await process.stdout.readuntil(b"\n}\n"))["listen"]
        finally:
            process.terminate()
            assert b"Traceback" not in (await process.communicate())[1]


async def lanes_at(agent, count, within_s=20):
    return await eventually(lambda: agent.api.get("/v1/lanes"), lambda x: len(x) == count, within_s)


@asynccontextmanager
async def connection(address, source=""):
    reader, writer = await asyncio.open_connection(sock=start_connecting(address, source))
    with closing(writer):
        yield reader, writer


def udp_client(address, source="127.0.0.1"):
    sock = bind(join_address(source, 0), socket.SOCK_DGRAM)
    sock.connect(split_address(address))
    return sock


async def ask(sock, data=b"?", within_s=20):
    """Sends one datagram, only once, and returns the reply."""
    sock.send(data)
    return await asyncio.wait_for(asyncio.get_running_loop().sock_recv(sock, 2048), within_s)
