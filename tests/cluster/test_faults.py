"""Faults that take whole agents. Those of gossip alone are in tests/simulation."""

import asyncio
import shutil
import socket

import psutil
import pytest

from overlane.errors import OverlaneError
from overlane.testbed.echo import echo_service
from tests.support import (
    connect,
    datagram_echo,
    declare,
    eventually,
    exchange,
    member,
    open_lane,
    overlane,
)


async def test_a_restart_keeps_one_member_and_a_second_claimant_exits(processes):
    a, b = await processes.start("a"), await processes.start("b")
    await processes.settled()
    for wipe in (False, True):
        await b.kill()
        if wipe:
            shutil.rmtree(b.folder / "data")
        await b.start()
        await eventually(
            lambda: member(a, "b"), lambda m: (m["address"], m["status"]) == (b.address, "alive")
        )
    flags = ("--name", "b", "--bind", "127.0.0.1:0", "--api", "127.0.0.1:0", "--join", a.address)
    second = await overlane(
        "agent", *flags, cwd=processes.folder, env={"OVERLANE_KEY": processes.key}
    )
    assert second.status == 1
    assert second.err.endswith(
        f"The name 'b' belongs to the agent at {b.address}; choose another.\n"
    )
    assert [m["address"] for m in await a.api.get("/v1/members")] == [a.address, b.address]


async def test_both_sides_of_a_partition_serve_and_the_surplus_stops_after(overlay, echo):
    overlay.emulate({"a": {"b": 2}})
    await overlay.start_all({"a": {}, "b": {}})
    await overlay.settled()
    run = {"endpoints": {"a": echo, "b": echo}}
    await declare(overlay["a"], "s", run=run, min_instances=1, max_instances=1)
    await eventually(lambda: overlay["b"].api.get("/v1/services"))
    overlay.emulate({}, {("a", "b"): 1, ("b", "a"): 1})
    lanes = []
    for here, there in ("ab", "ba"):
        await eventually(
            lambda h=here, t=there: member(overlay[h], t), lambda m: m["status"] == "dead"
        )
        lanes.append(await open_lane(overlay[here], "s", ttl_s=600))
    assert [lane["node"] for lane in lanes] == ["a", "b"]
    overlay.emulate({}, {("a", "b"): 0, ("b", "a"): 0})
    await overlay.settled()
    await eventually(
        lambda: overlay["a"].api.get("/v1/services/s"), lambda s: len(s["instances"]) == 1
    )
    assert [await exchange(lane["address"], b"hi") for lane in lanes] == [b"hi", b"hi"]


async def test_seeds_that_resolve_late_or_anew_still_make_one_overlay(overlay, monkeypatch):
    real, hosts = socket.getaddrinfo, []

    def resolver(host, *rest, **options):
        if host == "seed.invalid" and not hosts:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return real(hosts[-1] if host == "seed.invalid" else host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    first = await overlay.start("first", bind="127.0.0.2:0", join=[])
    port = first.address.rpartition(":")[2]
    await overlay.start("second", bind=f"127.0.0.3:{port}", join=[])
    seeker = await overlay.start("seeker", join=[f"seed.invalid:{port}"])
    hosts.append("127.0.0.2")
    await eventually(lambda: member(seeker, "first"))
    hosts.append("127.0.0.3")
    await eventually(lambda: member(first, "second"))


async def test_an_overlay_runs_on_ipv6_alone(overlay):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    six = {"bind": "[::1]:0", "api": "[::1]:0"}
    overlay.emulate({"a": {"relay": 2}, "relay": {"b": 2}})
    await overlay.start_all(
        {"a": six | {"role": "edge"}, "relay": six | {"role": "relay"}, "b": six}
    )
    await overlay.settled()
    await declare(overlay["a"], **echo_service("stream"))
    await declare(overlay["a"], **echo_service("packets", protocol="udp"))
    stream, packets = [await open_lane(overlay["a"], name) for name in ("stream", "packets")]
    assert stream["address"].startswith("[::1]:")
    assert await exchange(stream["address"], b"hi") == b"hi"
    assert await datagram_echo(packets["address"], bytes(9000), "[::1]") == bytes(9000)


async def test_lanes_move_once_to_a_better_relay_that_joins(overlay, echo):
    overlay.emulate({"a": {"slow": 60, "fast": 5}, "b": {"slow": 60, "fast": 5}})
    await overlay.start_all({"slow": {"role": "relay"}, "a": {"role": "edge"}, "b": {}})
    await overlay.settled()
    a = overlay["a"]
    await declare(a, "s", run={"endpoints": {"b": echo}}, max_rtt_ms=400)
    await asyncio.gather(*(open_lane(a, "s", ttl_s=600) for _ in range(5)))
    await overlay.start("fast", role="relay")
    await eventually(
        lambda: a.api.get("/v1/lanes"), lambda all: {x["path"][1] for x in all} == {"fast"}
    )
    await eventually(lambda: member(a, "slow"), lambda m: m["lanes"] == 0)
    assert len([e async for e in a.api.events(follow=False) if e["kind"] == "lane"]) == 5


async def test_a_full_disk_refuses_the_write_and_lanes_carry_on(processes, echo):
    agent = await processes.start("a")
    await declare(agent, "s", run={"endpoints": {"a": echo}})
    reader, writer = await connect((await open_lane(agent, "s"))["address"])
    size = (agent.folder / "data" / "overlane.db").stat().st_size
    psutil.Process(agent.process.pid).rlimit(psutil.RLIMIT_FSIZE, (size, size))
    with pytest.raises(OverlaneError, match=r"Cannot use .*overlane\.db: .*disk"):
        await declare(agent, "large", run={"command": ["x" * 90_000]})
    writer.write(b"still here")
    assert await reader.readexactly(10) == b"still here"
    await agent.kill()
    await agent.start()
    assert [service["name"] for service in await agent.api.get("/v1/services")] == ["s"]
