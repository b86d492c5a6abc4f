"""The Python client, and `overlane connect`, against real agents."""

import asyncio
import json
import re
import signal
import socket
from dataclasses import fields
from pathlib import Path

import pytest

from overlane import client as client_module
from overlane.client import Client, InputError, Lane, NotFoundError, RefusedError, UnreachableError
from overlane.runtime.sockets import address_of, bind
from tests.support import (
    datagram_echo,
    declare,
    eventually,
    exchange,
    free_port,
    overlane,
    spawn_overlane,
)


@pytest.fixture
def frequent_renewals(monkeypatch):
    monkeypatch.setattr(client_module, "_CHECK_EVERY_S", 0.05)


async def pair(overlay, echo, **service):
    await overlay.start_all({"a": {}, "b": {}})
    await overlay.settled()
    await declare(overlay["a"], "s", run={"endpoints": {"a": echo, "b": echo}}, **service)
    await eventually(lambda: overlay["b"].api.get("/v1/services"))
    return overlay["a"], overlay["b"]


async def echoes(lane):
    reader, writer = await lane.connect()
    writer.write(b"hello")
    answer = await reader.readexactly(5)
    writer.close()
    return answer == b"hello"


async def test_a_lane_outlives_its_ttl_and_closes_on_exit(overlay, echo, monkeypatch):
    a, b = await pair(overlay, echo)
    monkeypatch.setenv("OVERLANE_API", f"127.0.0.1:{free_port()},{a.api.url}")
    monkeypatch.setenv("OVERLANE_TOKEN", overlay.token)
    async with Client() as client:
        async with client.lane("s", ttl_s=1) as lane:
            id = lane.id
            unrenewed = await a.api.request("POST", "/v1/lanes", {"service": "s", "ttl_s": 1.1})
            held = await eventually(
                lambda: a.api.get("/v1/lanes"), lambda x: unrenewed["id"] not in str(x)
            )
            assert [(x["id"], x["address"]) for x in held] == [(id, f"{lane.host}:{lane.port}")]
            assert await echoes(lane)
        assert await a.api.get("/v1/lanes") == []
        async with client.lane("s", rtt_ms={"a": 90, "b": 7}) as lane:
            assert lane.path[0] == "b" and lane.rtt_ms >= 7
            assert await echoes(lane)
        assert await b.api.get("/v1/lanes") == []


def test_the_guide_names_all_that_is_public():
    guide = (Path(__file__).parents[1] / "docs/guides/discovery.md").read_text()
    section = guide.partition("## Python")[2].partition("\n## ")[0]
    members = {*vars(Client), *vars(Lane), *(field.name for field in fields(Lane))}
    public = {name for name in members if name[0] != "_"} | set(client_module.__all__)
    assert public <= set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", section))))


async def test_a_lane_shows_what_its_agent_measures(overlay, echo, frequent_renewals):
    await overlay.start_all({"a": {"role": "edge"}, "b": {}, "relay": {"role": "relay"}})
    await overlay.settled(strict=False)
    a = overlay["a"]
    await declare(a, "s", run={"endpoints": {"b": echo}}, protocol="both", recovery="dual")
    async with Client(a.api.url, overlay.token) as client, client.lane("s") as lane:

        async def measured():
            assert await echoes(lane) and await datagram_echo(lane.address, b"x") == b"x"
            return lane.rate_mbps and lane.p99_ms and lane.loss is not None and lane.backup_path

        assert await eventually(measured) == ["a", "relay", "b"]
        assert 0 < lane.p50_ms <= lane.p99_ms and lane.residual_loss == 0


async def test_cancelling_closes_and_errors_name_their_cause(overlay, echo, frequent_renewals):
    a = await overlay.start("a")
    await declare(a, "s", run={"endpoints": {"a": echo}}, protocol="udp")
    await declare(a, "nowhere", run={"endpoints": {"z": echo}})
    nobody = f"127.0.0.1:{free_port()}"
    async with Client([nobody, a.api.url], overlay.token) as client:
        opened = asyncio.Event()

        async def hold():
            async with client.lane("s"):
                opened.set()
                await asyncio.Future()

        holding = asyncio.create_task(hold())
        await opened.wait()
        holding.cancel()
        await asyncio.wait([holding])
        assert holding.cancelled() and await a.api.get("/v1/lanes") == []

        with pytest.raises(RefusedError) as refusal:
            await client.lane("nowhere").__aenter__()
        assert refusal.value.reasons == {"a": "the service has no endpoint there"}
        async with client.lane("s") as lane:
            with pytest.raises(InputError, match="UDP"):
                await lane.connect()
            await a.api.request("DELETE", f"/v1/lanes/{lane.id}")
            assert await datagram_echo(await lane.reopened(), b"again") == b"again"
            await a.api.request("DELETE", "/v1/services/s")
            with pytest.raises(NotFoundError, match="no service 's'"):
                await lane.reopened()
    async with Client(nobody, "") as client:
        with pytest.raises(UnreachableError, match="nothing listens there"):
            await client.lane("s").__aenter__()


async def test_it_fails_over_from_an_agent_that_hangs_or_dies(processes, echo, frequent_renewals):
    a, b = await pair(processes, echo)
    async with Client([a.api.url, b.api.url], processes.token) as client, client.lane("s") as lane:
        first = lane.address
        a.process.send_signal(signal.SIGSTOP)
        async with client.lane("s") as second:
            assert second.path[0] == "b"
        assert await lane.reopened() != first
        assert lane.path[0] == "b" and await echoes(lane)

        a.process.send_signal(signal.SIGCONT)
        await a.api.get("/healthz")
        await b.kill()
        assert await echoes(lane)
        assert lane.path[0] == "a"


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
async def test_connect_keeps_its_port_when_its_agent_stops(overlay, echo, protocol):
    a, b = await pair(overlay, echo, protocol=protocol)
    send = exchange if protocol == "tcp" else datagram_echo
    both = f"{a.api.url},{b.api.url}"
    process = await spawn_overlane("connect", "s", "--json", "--api", both, agent=a)
    try:
        address = json.loads(await process.stdout.readuntil(b"\n}\n"))["listen"]
        assert await send(address, b"before") == b"before"
        await a.stop()
        assert b"opened again (b" in await process.stderr.readline()
        assert await send(address, b"after") == b"after"
    finally:
        process.terminate()
    assert await process.wait() == 0
    assert await b.api.get("/v1/lanes") == []


async def test_connect_names_a_port_in_use(overlay, echo):
    a = await overlay.start("a")
    await declare(a, "s", run={"endpoints": {"a": echo}})
    with bind("127.0.0.1:0", socket.SOCK_STREAM) as taken:
        outcome = await overlane("connect", "s", "--listen", address_of(taken), agent=a)
        assert outcome == (1, "", f"Cannot listen on {address_of(taken)}: the port is in use.\n")
    assert await a.api.get("/v1/lanes") == []
