"""Rollouts in which no instance runs yet, a server is slow, or the last good version fails too."""

import asyncio
import os
import signal
from contextlib import suppress

import pytest

from overlane.errors import RefusedError, UnreachableError
from overlane.hosting.rollouts.permits import CanaryPermits
from tests.hosting.rig import ask, server
from tests.servers.rollouts import (
    QUICK,
    SLOW,
    everywhere,
    printed,
    reaches,
    running,
    visit,
)
from tests.support import declare, eventually, free_port, open_lane


async def idle_everywhere(overlay):
    """Three agents that know a change of a service which has no instance."""
    await overlay.start_all({node: {} for node in "abc"})
    await overlay.settled(strict=False)
    await declare(overlay["a"], "s", run=server(VERSION=1))
    await declare(overlay["a"], "s", run=server(VERSION=2), rollout=SLOW)
    for node in "abc":
        await eventually(
            lambda node=node: overlay[node].api.get("/v1/services"),
            lambda found: found and found[0]["progress"]["last_good"],
        )


@pytest.mark.parametrize("canary", [1, 2])
async def test_lanes_at_several_nodes_at_once_start_only_so_many_canaries(overlay, canary):
    await idle_everywhere(overlay)
    rollout = SLOW | {"canary": canary}
    await declare(overlay["a"], "s", run=server(VERSION=2), rollout=rollout, min_instances=3)
    await asyncio.gather(*(visit(overlay[node]) for node in "abc"))
    await eventually(lambda: running(overlay["a"]), lambda x: len(x) == 3 and all(x.values()))
    await eventually(lambda: printed(overlay["a"], "version 2"), lambda x: len(x) >= canary)
    assert (await printed(overlay["a"], "version 2")).total() == canary


async def test_with_a_silent_arbiter_the_rollout_goes_on(overlay, monkeypatch):
    def fail(*_):
        raise UnreachableError("no answer")

    monkeypatch.setattr(CanaryPermits, "_permit", fail)
    agent = await overlay.start("solo")
    await declare(agent, "s", run=server(VERSION=1))
    await declare(agent, "s", run=server(VERSION=2), rollout=QUICK)
    await visit(agent)
    await reaches(agent, "done")
    assert await visit(agent) == "2"


async def test_a_version_that_hangs_between_two_checks_does_not_pass(overlay):
    agent = await everywhere(overlay, ["solo"])
    health = {"http": "/", "every_s": 3, "timeout_s": 0.5, "failures": 1}
    run = server(VERSION=2) | {"health": health, "stop_s": 0}
    await declare(agent, "s", run=run, min_instances=1, rollout={"settle_s": 2})
    address = (await open_lane(agent, "s"))["address"]
    _, pid = await eventually(lambda: ask(address), lambda found: found[0] == "2")
    os.kill(pid, signal.SIGSTOP)
    assert "had no answer" in (await reaches(agent, "failed", last_good=True))["errors"]["solo"]


async def answering(version, port):
    async def answer(reader, writer):
        if await reader.readline():
            writer.write(f"{version} 0 hi\n".encode())
        writer.close()

    return await asyncio.start_server(answer, "127.0.0.1", port)


async def recovers(agent, version):
    async def attempt():
        with suppress(RefusedError, OSError, ValueError):
            return await visit(agent)

    await eventually(attempt, lambda found: found == version)


def endpoint(node, port):
    return {"endpoints": {node: f"127.0.0.1:{port}"}}


@pytest.mark.parametrize(("used", "node"), [(True, "a"), (False, "a"), (True, "b")])
async def test_an_endpoint_may_move_before_its_new_server_is_up(overlay, used, node):
    await overlay.start_all({name: {} for name in {"a", node}})
    await overlay.settled(strict=False)
    a, old, new = overlay["a"], free_port(), free_port()
    async with await answering("old", old):
        await declare(a, "s", run=endpoint("a", old))
        assert not used or await visit(a) == "old"
        moved = {"run": endpoint(node, new), "rollout": QUICK}
        await a.api.request("PUT", "/v1/services/s", moved, try_now=True)
        await reaches(a, "failed", last_good=True)
    async with await answering("new", new):
        await recovers(a, "new")
        await reaches(a, "done", last_good=False)
    outcomes = [x["outcome"] async for x in a.api.events(follow=False) if x["kind"] == "rollout"]
    assert outcomes == ["failed", "passed"]


async def test_a_failed_process_is_tried_again_when_the_last_good_one_fails(overlay, tmp_path):
    agent, one, two = await overlay.start("solo"), tmp_path / "v1", tmp_path / "v2"
    await declare(agent, "s", run=server(VERSION=1, BROKEN=one), idle_s=0)
    two.touch()
    await declare(agent, "s", run=server(VERSION=2, BROKEN=two), idle_s=0, rollout=QUICK)
    assert await visit(agent) == "1"
    await reaches(agent, "failed")
    two.rename(one)
    await recovers(agent, "2")
    await reaches(agent, "done")


async def test_a_first_version_that_failed_passes_once_it_works(overlay):
    agent, port = await overlay.start("solo"), free_port()
    service = {"run": endpoint("solo", port), "rollout": {"settle_s": 2}}
    await agent.api.request("PUT", "/v1/services/s", service, try_now=True)
    await reaches(agent, "failed")
    async with await answering("up", port):
        await recovers(agent, "up")
        await reaches(agent, "canary", nodes=["solo"])
        await reaches(agent, "done")


@pytest.mark.parametrize("first", ["canary", "last good", "canary fails"])
async def test_the_last_good_version_starts_beside_a_slow_canary(overlay, tmp_path, first):
    agent, terms = await overlay.start("solo"), {"rollout": SLOW, "instance": {"cpu": 0.1}}
    for version in "12":
        run = server(VERSION=version, GATE=tmp_path / f"v{version}")
        if version == "2" and first == "canary fails":
            run["env"]["BIND"] = "::1::"
        await declare(agent, "s", run=run, **terms)
    lane = asyncio.create_task(visit(agent))
    await eventually(lambda: printed(agent, "version 1"))
    (tmp_path / ("v1" if first == "last good" else "v2")).touch()
    if first == "canary fails":
        await reaches(agent, "failed")
        (tmp_path / "v1").touch()
    assert await lane == ("2" if first == "canary" else "1")
    if first != "canary fails":
        (tmp_path / "v2").touch()
        await eventually(lambda: visit(agent), "2".__eq__)
        await eventually(lambda: printed(agent, "stopped"))
    assert await printed(agent, "version 1") == await printed(agent, "version 2") == {"solo": 1}
