"""One service or client never uses up a limit for the others, and beyond it is refused cleanly."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path
from unittest.mock import Mock

import pytest

from overlane.cli.process import raise_descriptor_limit
from overlane.errors import RefusedError
from overlane.runtime.sockets import bind, reset_on_close
from overlane.testbed.echo import serve
from overlane.testbed.local import LocalAgent, LocalOverlay
from overlane.transport.channel_pool import CHANNEL_BYTES, ChannelPool
from overlane_protocol.address import split_address
from tests.support import (
    AgentInThisProcess,
    connect,
    datagram_echo,
    declare,
    eventually,
    exchange,
    free_port,
    holds_nothing,
    member,
    open_lane,
)

GATED_ECHO = """
import asyncio, os, sys, time
while not os.path.exists(sys.argv[2]):
    time.sleep(0.02)
from overlane.testbed.echo import serve
asyncio.run(serve("127.0.0.1:" + sys.argv[1]))
"""
LIMITED = """
import resource, runpy, sys
resource.setrlimit(resource.RLIMIT_NOFILE, (int(sys.argv.pop(1)), int(sys.argv.pop(1))))
runpy.run_module("overlane", run_name="__main__")
"""


def slow(gate):
    """A service that starts when the file exists."""
    command = [sys.executable, "-c", GATED_ECHO, "{port}", str(gate)]
    return {"run": {"command": command}, "lane": {"memory_mib": 0.5}, "start_timeout_s": 120}


async def waiting_at(agent, count):
    await eventually(
        lambda: member(agent, agent.name), lambda m: m["used"]["memory_mib"] == count / 2
    )


async def edge_and_host(overlay):
    await overlay.start_all({"edge": {"role": "edge"}, "host": {"listen_host": "127.0.0.2"}})
    await overlay.settled(strict=False)
    return overlay["edge"], overlay["host"]


async def outcome(address, held, source="127.0.0.1"):
    """Whether a new connection is served or reset. It is kept open."""
    sock = held.enter_context(socket.socket())
    sock.bind((source, 0))
    sock.setblocking(False)
    loop = asyncio.get_running_loop()
    try:
        async with asyncio.timeout(30):
            await loop.sock_connect(sock, split_address(address))
            await loop.sock_sendall(sock, b"x")
            return "served" if await loop.sock_recv(sock, 1) else "ended"
    except (ConnectionResetError, BrokenPipeError):
        return "reset"


async def test_1500_clients_wait_for_one_service_and_are_served(processes, echo, tmp_path):
    raise_descriptor_limit()
    a = await processes.start("a")
    port, other = free_port(), free_port()
    await declare(a, "slow", listen=port, **slow(tmp_path / "gate"))
    await declare(a, "tcp", run={"endpoints": {"a": echo}}, listen=other)
    await declare(a, "udp", run={"endpoints": {"a": echo}}, listen=other, protocol="udp")
    clients = asyncio.gather(*(exchange(f"127.0.0.1:{port}", b"%d" % n) for n in range(1500)))
    await waiting_at(a, 1500)
    assert await exchange(f"127.0.0.1:{other}", b"hello") == b"hello"
    assert await datagram_echo(f"127.0.0.1:{other}", b"hello") == b"hello"
    (tmp_path / "gate").touch()
    assert await clients == [b"%d" % n for n in range(1500)]


@pytest.mark.parametrize("limit", ["lanes.ingress.MAX_LANES", "transport.rpc.MAX_IN_PROGRESS"])
async def test_waiting_lanes_leave_room_for_others(overlay, echo, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(f"overlane.{limit}", 36)
    edge, host = await edge_and_host(overlay)
    await declare(edge, "slow", **slow(tmp_path / "gate"))
    await declare(edge, "other", run={"endpoints": {"host": echo}})
    asked = [asyncio.create_task(open_lane(edge, "slow")) for _ in range(40)]
    await waiting_at(host, 32)
    for refused in islice(asyncio.as_completed(asked), 8):
        with pytest.raises(RefusedError) as refusal:
            await refused
        assert "slow has its share of this node's 36" in f"{refusal.value}{refusal.value.reasons}"
    assert await exchange((await open_lane(edge, "other"))["address"], b"hello") == b"hello"
    for task in asked:
        task.cancel()


async def test_waiting_udp_clients_leave_room_for_others(overlay, echo, tmp_path, monkeypatch):
    monkeypatch.setattr("overlane.node.lanes.WAITING_BYTES", 200_000)
    a = await overlay.start("a")
    port, other = free_port(), free_port()
    await declare(a, "slow", listen=port, protocol="udp", **slow(tmp_path / "gate"))
    await declare(a, "other", run={"endpoints": {"a": echo}}, listen=other, protocol="udp")
    with ExitStack() as held:
        for _ in range(100):
            sock = held.enter_context(bind("127.0.0.1:0", socket.SOCK_DGRAM))
            sock.sendto(b"x", ("127.0.0.1", port))
        await eventually(lambda: events(a), lambda found: "slow has its share" in found)
        assert await datagram_echo(f"127.0.0.1:{other}", b"hello") == b"hello"


async def events(agent):
    return "\n".join([event["message"] async for event in agent.api.events(follow=False)])


@pytest.mark.parametrize("ingress", ["127.0.0.1", "127.0.0.2"])
async def test_a_waiting_client_that_resets_is_freed(overlay, tmp_path, ingress):
    edge, host = await edge_and_host(overlay)
    await declare(edge, "slow", listen=(port := free_port()), **slow(tmp_path / "gate"))
    await eventually(lambda: host.api.get("/v1/services"))
    half_closed = asyncio.create_task(exchange(f"{ingress}:{port}", b"hello"))
    _, writer = await connect(f"{ingress}:{port}")
    writer.write(b"unread")
    await waiting_at(host, 2)
    reset_on_close(writer.get_extra_info("socket"), True)
    writer.close()
    await waiting_at(host, 1)
    (tmp_path / "gate").touch()
    assert await half_closed == b"hello"
    await holds_nothing(host)


@pytest.mark.parametrize("asked", ["edge", "host"])
@pytest.mark.parametrize("ingress", ["edge", "host"])
async def test_a_dropped_request_for_a_lane_is_freed(overlay, tmp_path, asked, ingress):
    _, host = await edge_and_host(overlay)
    await declare(overlay[asked], "slow", **slow(tmp_path / "gate"))
    request = asyncio.create_task(
        open_lane(overlay[asked], "slow", client={"rtt_ms": {ingress: 1}})
    )
    await waiting_at(host, 1)
    request.cancel()
    await holds_nothing(host)
    (tmp_path / "gate").touch()  # or impatient clients would never see it start
    await eventually(
        lambda: host.api.get("/v1/services/slow"),
        lambda found: found["instances"].get("host", {}).get("status") == "ready",
    )


class AgentWithFewFiles(LocalAgent):
    async def _launch(self):
        with (self.folder / "log").open("a") as log:
            self.process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-c", LIMITED, "256", "256"),
                *("agent", "--until-eof", "--config", "config.json"),
                cwd=self.folder,
                stdin=subprocess.PIPE,
                stderr=log,
            )


async def test_one_client_does_not_use_up_an_agents_descriptors(tmp_path, echo):
    async with LocalOverlay(tmp_path, AgentWithFewFiles) as overlay:
        a = await overlay.start("a")
        ports = {"busy": free_port(), "other": free_port()}
        for name, port in ports.items():
            await declare(a, name, run={"endpoints": {"a": echo}}, listen=port)
        busy, other = (f"127.0.0.1:{port}" for port in ports.values())
        with ExitStack() as held:
            outcomes = Counter([await outcome(busy, held) for _ in range(150)])
            assert outcomes.keys() == {"served", "reset"} and outcomes["served"] > 80
            assert await outcome(other, held) == "served"
            assert await outcome(busy, held, source="127.0.0.9") == "served"
            await a.api.close()  # so that this takes a new connection
            assert "busy has its share of this node's 224 file descriptors" in await events(a)

            # Connections to the API take all the rest, and still no client is left hanging.
            for _ in range(100):
                with suppress(ConnectionResetError):
                    held.enter_context(socket.create_connection(split_address(a.api.url[7:])))
            while "Too many open files" not in a.log:
                await asyncio.sleep(0.05)
            assert await outcome(other, held) == "reset"
        await eventually(lambda: exchanges(busy))
    assert "Traceback" not in a.log


async def test_one_service_does_not_use_up_a_hosts_descriptors(overlay, echo):
    edge = await overlay.start("edge", role="edge")
    overlay._agent_type = AgentWithFewFiles
    host = await overlay.start("host")
    await overlay.settled(strict=False)
    for name in ("busy", "other"):
        await declare(edge, name, run={"endpoints": {"host": echo}})
    busy = (await open_lane(edge, "busy"))["address"]
    with ExitStack() as held:
        outcomes = Counter([await outcome(busy, held) for _ in range(250)])
        assert outcomes.keys() == {"served", "reset"} and outcomes["served"] > 150
        assert await outcome((await open_lane(edge, "other"))["address"], held) == "served"
        assert "busy has its share" in await events(host)


def test_one_service_does_not_take_every_dedicated_channel():
    pool = ChannelPool(Mock(), Mock(), 36 * CHANNEL_BYTES, Mock())
    while pool.has_room("busy", bulk=True):
        pool._taken.take("busy")
    assert pool._taken.used == 32 and pool.has_room("other", bulk=True)


async def exchanges(address):
    with suppress(OSError):
        return await exchange(address, b"hello") == b"hello"


async def test_connect_raises_its_limit_and_resets_clients_beyond_it(overlay, echo):
    a = await overlay.start("a")
    await declare(a, "s", run={"endpoints": {"a": echo}})
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-c", LIMITED, "64", "256", "connect", "s", "--json"),
        env=os.environ | {"OVERLANE_API": a.api.url, "OVERLANE_TOKEN": overlay.token},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    with ExitStack() as held:
        try:
            address = json.loads(await process.stdout.readuntil(b"\n}\n"))["listen"]
            reader, writer = await connect(address)
            outcomes = Counter([await outcome(address, held) for _ in range(130)])
            assert outcomes.keys() == {"served", "reset"} and outcomes["served"] > 100
        finally:
            process.terminate()
        assert b"too many files are open" in (await process.communicate())[1]
        with pytest.raises(ConnectionResetError):  # a cut connection must not look whole
            await reader.read()
        writer.close()


async def fill_the_port_range(folder):
    """Runs in a network namespace whose ephemeral range has 200 ports."""

    server = asyncio.create_task(serve("127.0.0.1:7000"))
    async with LocalOverlay(folder, AgentInThisProcess) as overlay:
        edge, _ = await edge_and_host(overlay)
        for protocol in ("tcp", "udp"):
            run, lanes = {"endpoints": {"host": "127.0.0.1:7000"}}, []
            for name in (protocol, f"other-{protocol}"):
                await declare(edge, name, run=run, protocol=protocol)
            with pytest.raises(RefusedError, match=r"ip_local_port_range"):
                while True:
                    lanes.append(await open_lane(edge, protocol, ttl_s=600))
            assert len(lanes) > 100
            assert all(split_address(lane["address"])[1] > 40_059 for lane in lanes)
            talk = exchange if protocol == "tcp" else datagram_echo
            for lane in (lanes[0], lanes[-1], await open_lane(edge, f"other-{protocol}")):
                assert await talk(lane["address"], b"hello") == b"hello"
            await edge.api.request("DELETE", f"/v1/lanes/{lanes[0]['id']}")
            await edge.api.request("DELETE", f"/v1/lanes/{lanes[1]['id']}")
            await open_lane(edge, protocol)
    server.cancel()


def test_lanes_leave_ports_for_channels_and_for_connections_to_instances(tmp_path):
    inside = ["unshare", "--map-root-user", "--net"]
    if not (shutil.which("unshare") and shutil.which("ip")) or subprocess.call([*inside, "true"]):
        pytest.skip("this needs ip, unshare and the right to make a network namespace")
    script = """
        ip link set lo up && cd /proc/sys/net/ipv4 &&
        echo 40000 40199 > ip_local_port_range && echo 40050-40059 > ip_local_reserved_ports &&
        cd - && exec "$0" -m tests.cluster.test_shared_limits "$1"
    """
    command = [*inside, "sh", "-c", script, sys.executable, tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    asyncio.run(fill_the_port_range(Path(sys.argv[1])))
