"""A connection of which nothing reached an instance is offered again, and none is lost."""

import asyncio
import os
import random
import signal
import socket
import sys

import psutil
import pytest

from overlane.runtime.sockets import address_of, reset_on_close
from overlane.testbed.echo import echo_stream
from overlane_protocol.address import split_address
from tests.support import connect, declare, eventually, exchange, free_port, member, open_lane

# So that only the connections themselves can show that an endpoint is gone.
SELDOM = {"every_s": 600}
# Tells its process id, then echoes. It listens only once the file that it is given exists.
SERVER = """
import os, socket, sys, time
while not os.path.exists(sys.argv[1]):
    time.sleep(0.01)
listener = socket.create_server(("127.0.0.1", int(os.environ["PORT"])))
while True:
    with listener.accept()[0] as sock:
        sock.sendall(b"%d " % os.getpid() + sock.makefile("rb").read())
"""


async def endpoint():
    server = await asyncio.start_server(echo_stream, "127.0.0.1", 0)
    return server, address_of(server.sockets[0])


async def known_everywhere(overlay):
    for agent in overlay.agents.values():
        await eventually(lambda: agent.api.get("/v1/services"))  # noqa: B023


async def start(overlay):
    overlay.emulate({"edge": {"near": 2, "far": 12}, "near": {"far": 12}})
    await overlay.start_all(
        {
            "edge": {"role": "edge", "listen_host": "127.0.0.2"},
            "near": {"listen_host": "127.0.0.3", "drivers": ["process"]},
            "far": {"listen_host": "127.0.0.4"},
        }
    )
    await overlay.settled()


@pytest.mark.parametrize("way", ["listen", "lane"])
@pytest.mark.parametrize(("ingress", "ip"), [("edge", "127.0.0.2"), ("near", "127.0.0.3")])
async def test_clients_of_a_dead_endpoint_are_served_by_the_other(overlay, echo, way, ingress, ip):
    await start(overlay)
    (server, near), port = await endpoint(), free_port()
    run = {"endpoints": {"near": near, "far": echo}, "health": SELDOM}
    await declare(overlay[ingress], "s", run=run, listen=port)
    await known_everywhere(overlay)
    lane = await open_lane(overlay[ingress], "s")
    assert lane["node"] == "near"
    address = lane["address"] if way == "lane" else f"{ip}:{port}"
    reader, writer = await connect(address)
    writer.write(b"1")
    assert await reader.read(1) == b"1"

    server.close()
    requests = [random.randbytes(size) for size in (0, 1, 1000, 16_384, 300_000) * 4]
    assert await asyncio.gather(*(exchange(address, data) for data in requests)) == requests
    writer.write(b"2")
    assert await reader.read(1) == b"2"
    writer.close()


async def test_a_client_is_reset_when_every_endpoint_refuses(overlay):
    await start(overlay)
    servers = {name: await endpoint() for name in ("near", "far")}
    run = {"endpoints": {name: at for name, (_, at) in servers.items()}, "health": SELDOM}
    await declare(overlay["edge"], "s", run=run, start_timeout_s=600, resume_s=600)
    await known_everywhere(overlay)
    lanes = [await open_lane(overlay[name], "s") for name in ("edge", "near")]
    for server, _ in servers.values():
        server.close()
    for lane in lanes:
        with pytest.raises(ConnectionResetError):
            await asyncio.wait_for(exchange(lane["address"], b"hello"), 30)


async def test_an_endpoint_that_does_not_answer_is_left_for_the_other(overlay, echo):
    await start(overlay)
    with socket.create_server(("127.0.0.1", 0), backlog=0) as silent:
        run = {"endpoints": {"near": address_of(silent), "far": echo}, "health": SELDOM}
        await declare(overlay["edge"], "s", run=run)
        await known_everywhere(overlay)
        lanes = [await open_lane(overlay[name], "s") for name in ("edge", "near")]
        assert [lane["node"] for lane in lanes] == ["near", "near"]
        with socket.create_connection(silent.getsockname()):  # its queue is full, so SYNs drop
            answers = await asyncio.gather(*(exchange(x["address"], b"hello") for x in lanes))
    assert answers == [b"hello", b"hello"]


async def test_connections_wait_for_an_instance_that_restarts_unless_they_leave(overlay, tmp_path):
    await start(overlay)
    (may_listen := tmp_path / "go").touch()
    run = {"command": [sys.executable, "-c", SERVER, str(may_listen)]}
    await declare(overlay["edge"], "s", run=run)
    await known_everywhere(overlay)
    lanes = {name: await open_lane(overlay[name], "s", ttl_s=600) for name in ("edge", "near")}
    first_pid = int(await exchange(lanes["edge"]["address"], b""))
    may_listen.unlink()
    os.kill(first_pid, signal.SIGKILL)

    async def connections(name):
        return (await overlay[name].api.get(f"/v1/lanes/{lanes[name]['id']}"))["connections"]

    await eventually(
        lambda: overlay["near"].api.get("/v1/services/s"),
        lambda service: service["instances"]["near"]["status"] == "starting",
    )
    waiting = asyncio.gather(*(exchange(x["address"], b"hello") for x in lanes.values()))
    for name, lane in lanes.items():
        _, leaver = await connect(lane["address"])
        await eventually(lambda: connections(name), lambda count: count == 2)  # noqa: B023
        reset_on_close(leaver.get_extra_info("socket"), True)
        leaver.close()
        await eventually(lambda: connections(name), lambda count: count == 1)  # noqa: B023
    may_listen.touch()
    for answer in await waiting:
        pid, echoed = answer.split()
        assert int(pid) != first_pid and echoed == b"hello"


async def test_connections_made_after_the_host_was_killed_reach_another(processes, echo):
    await start(processes)
    edge = processes["edge"]
    await declare(edge, "s", run={"endpoints": {"near": echo, "far": echo}})
    await known_everywhere(processes)
    lane = await open_lane(edge, "s")
    assert lane["node"] == "near"
    port = split_address((await member(edge, "near"))["address"])
    await processes["near"].kill()

    async def channels_to_it():
        sockets = psutil.Process(edge.process.pid).net_connections("tcp")
        return [sock for sock in sockets if sock.raddr == port and sock.status != "SYN_SENT"]

    # What is written to a channel before it is seen to break may have arrived, for all we know.
    await eventually(channels_to_it, lambda found: not found)
    assert await exchange(lane["address"], b"hello") == b"hello"
