"""Agents of release 1.0 and of this one, in one overlay."""

import asyncio
import random

import pytest

from tests.release import RELEASE_1_0, python_path_of
from tests.support import connect, datagram_echo, declare, eventually, exchange, open_lane

ROLES = {"a": "edge", "relay": "relay", "b": "server"}


@pytest.mark.parametrize("old", ROLES)
async def test_lanes_are_carried_whichever_node_is_old(processes, echo, monkeypatch, old):
    processes.emulate({"a": {"relay": 5, "b": 300}, "relay": {"b": 5}})
    for name, role in ROLES.items():
        with monkeypatch.context() as patch:
            if name == old:
                patch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
            await processes.start(name, role=role)
    await processes.settled()
    a, new = processes["a"], processes["b" if old == "a" else "a"]
    terms = {"run": {"endpoints": {"b": echo}}, "recovery": "dual", "resume_s": 30}
    await declare(new, "stream", **terms)
    await declare(new, "packets", protocol="udp", **terms)
    await eventually(lambda: a.api.get("/v1/services"), lambda found: len(found) == 2)
    stream, packets = [await open_lane(a, name, ttl_s=600) for name in ("stream", "packets")]
    assert stream["path"] == packets["path"] == ["a", "relay", "b"]

    sent = [random.randbytes(size) for size in (0, 1, 70_000, 12_000_000, 3_000_000)]
    assert await asyncio.gather(*(exchange(stream["address"], data) for data in sent)) == sent
    for size in (0, 1, 1, 1135, 9000, 9000):
        data = random.randbytes(size)
        assert await datagram_echo(packets["address"], data) == data

    reader, writer = await connect(stream["address"])
    writer.write(sent[3])
    first = await reader.readexactly(1_000_000)
    processes.emulate({"a": {"b": 10}}, {("a", "relay"): 1, ("relay", "a"): 1})
    assert first + await reader.readexactly(len(sent[3]) - len(first)) == sent[3]
    writer.close()

    for name, agent in processes.agents.items():
        async with agent.api.open("GET", "/metrics") as response:
            lines = (await response.text()).splitlines()
        assert any("buffer_budget" in line for line in lines) == (name != old)
        assert {x.split()[-1] for x in lines if x.startswith("overlane_rejected")} == {"0.0"}
