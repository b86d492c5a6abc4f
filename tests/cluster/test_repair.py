"""Lanes keep their id and address while their paths and hosts fail."""

import asyncio
import random
from contextlib import suppress

import pytest

from overlane.errors import NotFoundError, RefusedError
from overlane.lanes import tcp_connections
from overlane.testbed.echo import echo_service
from overlane.transport.stream import Stream
from tests.support import (
    connect,
    declare,
    eventually,
    exchange,
    holds_nothing,
    member,
    open_lane,
    overlane,
)

EDGE, RELAY = {"role": "edge"}, {"role": "relay"}


async def lane_comes_to(agent, lane, **expected):
    found = await eventually(
        lambda: agent.api.get(f"/v1/lanes/{lane['id']}"),
        lambda found: expected.items() <= found.items(),
    )
    assert found["address"] == lane["address"]


@pytest.fixture
async def triangle(overlay, echo):
    overlay.emulate({"a": {"relay": 20, "b": 10}, "relay": {"b": 20}})
    await overlay.start_all({"a": EDGE, "relay": RELAY, "b": {}})
    await overlay.settled()
    await declare(overlay["a"], "s", run={"endpoints": {"b": echo}}, max_rtt_ms=100)
    return await open_lane(overlay["a"], "s", ttl_s=600)


@pytest.mark.parametrize(
    ("rtt_ms", "loss"), [(250, 0), (10, 0.3), (10, 1)], ids=["slow", "lossy", "dead"]
)
async def test_a_bad_link_is_bypassed_and_an_open_stream_loses_nothing(
    overlay, triangle, rtt_ms, loss
):
    reader, writer = await connect(triangle["address"])
    sent = bytearray()

    async def chatter():
        while True:
            sent.extend(data := random.randbytes(3000))
            writer.write(data)
            await asyncio.sleep(0.01)

    sending = asyncio.create_task(chatter())
    first = await reader.readexactly(3000)
    overlay.emulate({"a": {"b": rtt_ms}}, {("a", "b"): loss})
    await lane_comes_to(overlay["a"], triangle, path=["a", "relay", "b"], violating=False)
    sending.cancel()
    writer.write_eof()
    assert first + await reader.read() == sent
    writer.close()


async def test_a_lane_keeps_the_best_there_is_and_returns_when_the_link_recovers(overlay, triangle):
    overlay.emulate({"a": {"b": 400, "relay": 150}})
    await lane_comes_to(overlay["a"], triangle, path=["a", "relay", "b"], violating=True)
    assert await exchange(triangle["address"], b"late") == b"late"
    overlay.emulate({"a": {"relay": 20}})
    await lane_comes_to(overlay["a"], triangle, path=["a", "relay", "b"], violating=False)
    overlay.emulate({"a": {"b": 10}})
    await lane_comes_to(overlay["a"], triangle, path=["a", "b"])
    await eventually(lambda: overlay["relay"].api.get("/v1/members"), lambda ms: not ms[2]["lanes"])


async def test_a_stream_outlives_its_relay_and_is_reset_when_its_host_dies(processes, echo):
    links = {"a": {"r1": 10, "r2": 25, "b": 300, "c": 70}, "b": {"r1": 10, "r2": 25}}
    processes.emulate(links)
    await processes.start_all({"a": EDGE, "r1": RELAY, "r2": RELAY, "b": {}, "c": {}})
    await processes.settled()
    a = processes["a"]
    await declare(a, "s", run={"endpoints": {"b": echo, "c": echo}}, max_rtt_ms=150)
    lane = await open_lane(a, "s", ttl_s=600)
    assert lane["path"] == ["a", "r1", "b"]
    reader, writer = await connect(lane["address"])
    data = random.randbytes(20_000_000)
    writer.write(data)
    first = await reader.readexactly(1_000_000)
    await processes["r1"].kill()
    assert first + await reader.readexactly(len(data) - len(first)) == data
    await lane_comes_to(a, lane, path=["a", "r2", "b"])
    await processes["b"].kill()
    with pytest.raises(ConnectionResetError):
        await reader.read()
    await lane_comes_to(a, lane, node="c", violating=False)
    assert await exchange(lane["address"], b"again") == b"again"


async def test_a_higher_priority_displaces_a_lower_one_which_is_placed_again(overlay, echo):
    one_core = {"capacity": {"cpu": 1}}
    overlay.emulate({"a": {"near": 4, "far": 30}})
    await overlay.start_all({"a": EDGE, "near": one_core, "far": one_core})
    await overlay.settled()
    a, lane = overlay["a"], {"cpu": 1}
    both, near = {"endpoints": {"near": echo, "far": echo}}, {"endpoints": {"near": echo}}
    await declare(a, "low", run=both, lane=lane, preemptible=True)
    await declare(a, "equal", run=near, lane=lane)
    await declare(a, "high", run=near, lane=lane, priority=2)
    await declare(a, "higher", run=near, lane=lane, priority=3)
    low = await open_lane(a, "low")
    assert low["node"] == "near"
    with pytest.raises(RefusedError):
        await open_lane(a, "equal")
    assert (await open_lane(a, "high"))["node"] == "near"
    await lane_comes_to(a, low, node="far", violating=False)
    with pytest.raises(RefusedError):
        await open_lane(a, "higher")  # `high` is not preemptible


async def test_a_drain_moves_lanes_and_gives_connections_until_the_deadline(overlay):
    overlay.emulate({"a": {"old": 4, "new": 30}, "old": {"new": 4}})
    await overlay.start_all({"a": EDGE, "old": {}, "new": {}})
    await overlay.settled()
    a = overlay["a"]
    await declare(a, **echo_service("s", instance={"memory_mib": 32}))
    lane = await open_lane(a, "s", ttl_s=600)
    reader, writer = await connect(lane["address"])
    writer.write(b"1")
    assert (lane["node"], await reader.read(1)) == ("old", b"1")
    await a.api.request("POST", "/v1/members/old/drain", {"deadline_s": 600})
    await lane_comes_to(a, lane, path=["a", "new"])
    writer.write(b"2")
    assert await reader.read(1) == b"2"
    outcome = await overlane("drain", "old", "--deadline-s", 0, agent=a)
    assert outcome.out.endswith("old is drained.\n")
    with pytest.raises(ConnectionResetError):
        await reader.read()
    await holds_nothing(overlay["old"])
    assert (await a.api.get("/v1/routes/new", max_rtt_ms=1000))["path"] == ["a", "new"]
    with pytest.raises(NotFoundError):
        await a.api.get("/v1/routes/new", max_rtt_ms=25)
    await a.api.request("DELETE", "/v1/members/old/drain")
    assert not (await member(a, "old"))["draining"]

    async def fast_route():  # a busy machine lengthens measured round trips for a while
        with suppress(NotFoundError):
            return await a.api.get("/v1/routes/new", max_rtt_ms=25)

    assert (await eventually(fast_route))["path"] == ["a", "old", "new"]


async def test_a_lane_leaves_a_lossy_or_lost_host_though_it_fills_its_own_ingress(overlay, echo):
    overlay.emulate({"a": {"b": 4, "c": 20, "d": 40}})
    await overlay.start_all({"a": EDGE | {"capacity": {"in_mbps": 1}}, "b": {}, "c": {}, "d": {}})
    await overlay.settled()
    a, run = overlay["a"], {"endpoints": dict.fromkeys("bcd", echo)}
    await declare(a, "s", run=run, lane={"reply_mbps": 1})
    lane = await open_lane(a, "s", ttl_s=600)
    assert lane["node"] == "b"
    overlay.emulate({}, {("a", "b"): 0.3, ("b", "a"): 0.3})
    await lane_comes_to(a, lane, node="c")
    await overlay["c"].stop()
    await lane_comes_to(a, lane, node="d", violating=False)
    assert await exchange(lane["address"], b"hi") == b"hi"


async def test_requests_still_pass_a_draining_relay_that_is_the_only_way(overlay):
    overlay.emulate({"relay": {"a": 2, "b": 2}})
    await overlay.start_all({"relay": RELAY, "a": EDGE, "b": {}})
    await overlay.settled()
    await overlay["a"].api.request("POST", "/v1/members/relay/drain")
    assert (await overlay["a"].api.get("/v1/keys"))["silent"] == {}


async def test_a_stream_whose_working_channel_closes_dials_again_with_no_pause(
    overlay, echo, monkeypatch
):
    """As when a lock or a rotation retires the channels of the old key."""
    streams, open_stream = [], Stream.open
    monkeypatch.setattr(tcp_connections, "REDIAL_S", 3600)
    monkeypatch.setattr(Stream, "open", lambda *each: streams.append(each[0]) or open_stream(*each))
    await overlay.start_all({"a": {"role": "edge"}, "b": {}})
    await overlay.settled(strict=False)
    await declare(overlay["a"], "s", run={"endpoints": {"b": echo}})
    reader, writer = await connect((await open_lane(overlay["a"], "s"))["address"])
    for _ in range(3):
        writer.write(b"ping")
        assert await reader.readexactly(4) == b"ping"
        streams[0].channel.close("a key was removed")
    writer.close()
