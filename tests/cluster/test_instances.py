import asyncio
import json
import os
import signal

import pytest

from overlane.errors import InputError, NotFoundError, RefusedError
from tests.hosting.rig import alive, ask, server, soon
from tests.support import (
    declare,
    eventually,
    holds_nothing,
    open_lane,
    overlane,
    spawn_overlane,
)


async def reported(agent, node, holds):
    service = await eventually(
        lambda: agent.api.get("/v1/services/s"),
        lambda s: node in s["instances"] and holds(s["instances"][node]),
    )
    return service["instances"][node]


async def test_a_failure_shows_in_the_refusal_the_service_and_the_logs(overlay):
    await overlay.start_all({"host": {}, "edge": {"role": "edge"}})
    await overlay.settled(strict=False)
    edge, terms = overlay["edge"], {"instance": {"cpu": 0.1}, "start_timeout_s": 1}
    for cause, command in {
        "cannot run 'no-such-program'": ["no-such-program"],
        "not healthy within 1 s: nothing listens": ["sh", "-c", "echo warming up; sleep 60"],
    }.items():
        await declare(edge, "s", run={"command": command}, **terms)
        with pytest.raises(RefusedError) as refusal:
            await open_lane(edge, "s")
        assert cause in refusal.value.reasons["host"]
        await reported(edge, "host", lambda x, c=cause: x["status"] == "failed" and c in x["error"])
        await holds_nothing(overlay["host"])
    assert "host | warming up\n" in (await overlane("logs", "s", agent=edge)).out
    shown = await overlane("logs", "s", "--json", "--node", "host", "--lines", 1, agent=edge)
    (line,) = json.loads(shown.out)
    assert (line["node"], line["source"]) == ("host", "agent")
    assert (await edge.api.get("/v1/services/s/logs", node="edge"))["lines"] == []
    with pytest.raises(NotFoundError, match="did you mean 'host'"):
        await edge.api.get("/v1/services/s/logs", node="hosts")
    with pytest.raises(InputError, match="lines: expected greater than or equal to 0"):
        await edge.api.get("/v1/services/s/logs", lines=-1)


async def test_a_lane_outlasts_a_crash_and_a_rollout_and_the_logs_follow(overlay):
    agent = await overlay.start("solo")
    await declare(agent, "s", run=server())
    lane = await open_lane(agent, "s", ttl_s=120)
    follower = await spawn_overlane("logs", "s", "--follow", agent=agent)

    async def follows(text):
        return await asyncio.wait_for(follower.stdout.readuntil(text), 40)

    try:
        await follows(b"healthy")
        os.kill((await ask(lane["address"]))[1], signal.SIGKILL)
        await follows(b"signal 9")
        if b"version 1" not in await follows(b"healthy"):  # the agent's line may come first
            await follows(b"version 1")
        _, pid = await ask(lane["address"])
        await declare(agent, "s", run=server(VERSION=2))
        assert b"version 1" not in await follows(b"solo | version 2\n")
        await eventually(lambda: ask(lane["address"]), lambda answer: answer[0] == "2")
        await soon(lambda: not alive(pid))
        await agent.api.request("DELETE", "/v1/services/s")
        assert await asyncio.wait_for(follower.wait(), 40) == 0
    finally:
        if follower.returncode is None:
            follower.kill()
        await follower.communicate()


async def test_an_agent_that_leaves_stops_its_servers(overlay):
    agent = await overlay.start("solo")
    await declare(agent, "s", run=server())
    _, pid = await ask((await open_lane(agent, "s"))["address"])
    await agent.stop()
    assert not alive(pid)


async def test_a_killed_agent_stops_its_old_servers_when_it_restarts(processes):
    agent = await processes.start("solo")
    await declare(agent, "s", run=server())
    _, pid = await ask((await open_lane(agent, "s"))["address"])
    await agent.kill()
    assert alive(pid)
    await agent.start()
    assert not alive(pid)
    assert (await ask((await open_lane(agent, "s"))["address"]))[1] != pid
