"""Rollouts in which no instance runs yet, a server is slow, or the last good version fails too."""

import asyncio
import os
import signal

import pytest

from overlane.errors import UnreachableError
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
from tests.support import declare, eventually, open_lane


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
