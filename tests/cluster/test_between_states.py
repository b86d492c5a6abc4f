"""A new lane that meets an instance between two states waits, and is served."""

import asyncio
import os
import signal

import pytest

from overlane.hosting import backoff
from tests.hosting.peers import client
from tests.hosting.rig import server
from tests.support import declare, eventually, free_port, open_lane

TIGHT = {"capacity": {"memory_mib": 15_000}}  # for one instance of `terms`, and not for two


def terms(version, port, **more):
    run = server(VERSION=version, LINGER=0.15) | ({"port": port} if port else {})
    return {"run": run, "instance": {"memory_mib": 1 if port else 10_000}} | more


async def visit(agent, service="s"):
    """The version and pid of the server that a new lane reaches."""
    lane = await open_lane(agent, service)
    async with client(lane["address"]) as say:
        version, pid, _ = await say()
    await agent.api.request("DELETE", f"/v1/lanes/{lane['id']}")
    return version, int(pid)


async def logged(agent, text, count):
    async with asyncio.timeout(40):
        while True:
            lines = (await agent.api.get("/v1/services/s/logs"))["lines"]
            if sum(text in line["text"] for line in lines) >= count:
                return
            await asyncio.sleep(0.01)


@pytest.fixture(params=["fixed port", "no room"])
def port(request):
    return free_port() if request.param == "fixed port" else None


@pytest.fixture
async def edge(overlay):
    await overlay.start_all({"host": TIGHT, "edge": {"role": "edge"}})
    await eventually(lambda: overlay["edge"].api.get("/v1/links"), lambda links: len(links) > 1)
    return overlay["edge"]


async def test_while_it_stops_for_being_idle(edge, port):
    await declare(edge, "s", **terms(1, port, idle_s=0, max_instances=1))
    pids = {(await visit(edge))[1]}
    for count, moment_s in enumerate((0, 0.08, 0.15), 1):
        await logged(edge, "stopping", count)
        await asyncio.sleep(moment_s)
        pids.add((await visit(edge))[1])
    assert len(pids) == 4


async def test_while_it_is_replaced(edge, port):
    await declare(edge, "s", **terms(0, port, max_instances=1))
    await visit(edge)
    for version, moment_s in enumerate((0, 0.08, 0.16), 1):
        await declare(edge, "s", **terms(version, port, max_instances=1))
        await logged(edge, "stopping", version)
        await asyncio.sleep(moment_s)
        assert (await visit(edge))[0] == str(version)


@pytest.mark.parametrize("name", ["s", "another"])
async def test_when_its_service_is_deleted_and_made_again(overlay, port, name):
    agent = await overlay.start("solo", **TIGHT)
    await declare(agent, "s", **terms(1, port))
    await visit(agent)
    await agent.api.request("DELETE", "/v1/services/s")
    await declare(agent, name, **terms(2, port))
    assert (await visit(agent, name))[0] == "2"


async def test_while_it_backs_off_after_crashes(overlay, port, monkeypatch):
    monkeypatch.setattr(backoff, "back_off_s", lambda count: 0 if count < 2 else 0.25)
    agent = await overlay.start("solo", **TIGHT)
    await declare(agent, "s", **terms(1, port, max_instances=1))
    for count in range(1, 6):  # the node gives up after the fourth
        os.kill((await visit(agent))[1], signal.SIGKILL)
        await logged(agent, "signal 9", count)
    await visit(agent)


async def test_while_the_old_version_holds_the_room_for_a_lane(overlay):
    agent = await overlay.start("solo", capacity={"memory_mib": 20_500})
    await declare(agent, "s", **terms(1, None, lane={"memory_mib": 1000}))
    await visit(agent)
    await declare(agent, "s", **terms(2, None, lane={"memory_mib": 1000}))
    await logged(agent, "version 2", 1)
    assert (await visit(agent))[0] == "2"


async def test_when_the_one_allowed_instance_changes_nodes(overlay, echo):
    await overlay.start_all({"a": {}, "b": {}})
    a = overlay["a"]
    await eventually(lambda: a.api.get("/v1/links"), lambda links: len(links) > 1)
    for node in "ab":
        await declare(a, "s", run={"endpoints": {node: echo}}, max_instances=1)
        assert (await open_lane(a, "s"))["node"] == node
