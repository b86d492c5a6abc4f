"""Instances' logs through whole agents: by instance, and across restarts."""

import pytest

from overlane.errors import InputError
from tests.hosting.rig import ask, server, soon
from tests.support import declare, eventually, open_lane, overlane


async def lines(agent, **query):
    return (await agent.api.get("/v1/services/s/logs", **query))["lines"]


async def test_each_instances_log_survives_a_crash_and_a_stop_and_goes_with_its_service(processes):
    agent = await processes.start("a", drivers=["process"])
    await declare(agent, "s", run=server(LINGER=0), instance={"max_lanes": 1})
    await open_lane(agent, "s")
    await ask((await open_lane(agent, "s"))["address"])
    before = await eventually(lambda: lines(agent), lambda found: "accepted" in str(found))
    await agent.kill()
    await agent.start()
    assert await lines(agent) == before

    second = await overlane("logs", "s", "--instance", 2, agent=agent)
    assert [x for x in second.out.splitlines() if "*" not in x] == [
        "a/2 | version 1",
        "a/2 | accepted",
    ]
    assert {x["instance"] for x in await lines(agent, instance=1)} == {1}
    with pytest.raises(InputError, match="instance: expected an integer, got 'first'"):
        await lines(agent, instance="first")

    await open_lane(agent, "s")
    await agent.stop()
    await agent.start()
    assert [x["text"] for x in await lines(agent, lines=2)] == ["stopping", "stopped"]

    await agent.api.request("DELETE", "/v1/services/s")
    files = list(agent.folder.rglob("logs.db*"))
    assert files
    await soon(lambda: not any(b"accepted" in path.read_bytes() for path in files))
