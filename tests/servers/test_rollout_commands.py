"""`apply --wait` and `rollback`, run as a user would."""

import asyncio
import json

import pytest

from overlane.errors import InputError
from tests.hosting.rig import server
from tests.servers.rollouts import (
    FAILS,
    QUICK,
    SLOW,
    everywhere,
    printed,
    reaches,
    served,
    visit,
    write_catalog,
)
from tests.support import (
    declare,
    eventually,
    free_port,
    overlane,
    spawn_overlane,
)


async def test_wait_gives_each_service_its_outcome(overlay, tmp_path):
    agent, path = await overlay.start("solo"), tmp_path / "catalog.json"
    services = [
        {"name": "good", "run": server(), "rollout": QUICK},
        {"name": "bad", "run": FAILS},
        {"name": "nowhere", "run": {"image": "x", "port": 80}},
    ]
    path.write_text(json.dumps({"services": services, "leases": [{"between": ["a", "b"]}]}))
    outcome = await overlane("apply", path, "--wait", "--json", agent=agent)
    states = [change.get("progress", {}).get("state") for change in json.loads(outcome.out)]
    assert (outcome.status, states) == (1, ["done", "failed", "blocked", None])
    assert "cannot be tried on solo: its config does not allow the docker driver" in outcome.err
    path.write_text(json.dumps({"leases": [{"between": ["a", "c"]}]}))
    assert (await overlane("apply", path, "--wait", agent=agent)).status == 0


async def test_wait_ends_at_its_time_limit_and_at_another_write(overlay, tmp_path):
    agent = await overlay.start("solo")
    path = write_catalog(tmp_path, run=server(), rollout=SLOW)
    outcome = await overlane("apply", path, "--wait", "--timeout-s", 0.1, agent=agent)
    assert (outcome.status, outcome.err) == (1, "s: the time is up, and the rollout goes on\n")
    waiting = await spawn_overlane("apply", path, "--wait", agent=agent)
    await asyncio.wait_for(waiting.stdout.readuntil(b"s: canary"), 40)
    await declare(agent, "s", run=server(VERSION=2), rollout=QUICK)
    _, err = await waiting.communicate()
    assert (waiting.returncode, err) == (1, b"s: it was changed or deleted meanwhile\n")


async def test_rollback_goes_back_and_forth(overlay):
    agent = await everywhere(overlay, ["solo"])
    for name, why in ("s", "no earlier version of s"), ("ss", "did you mean 's'?"):
        outcome = await overlane("rollback", name, agent=agent)
        assert (outcome.status, why in outcome.err) == (1, True)
    await declare(agent, "s", run=server(VERSION=2), min_instances=1, rollout=QUICK)
    await reaches(agent, "done")
    for version in "12":
        outcome = await overlane("rollback", "s", "--wait", "--json", agent=agent)
        assert (outcome.status, json.loads(outcome.out)["progress"]["state"]) == (0, "done")
        assert await visit(agent) == version
    await declare(agent, "s", run=server(VERSION=3), min_instances=1, rollout=SLOW)
    await served(agent, {"solo": "3"})
    await agent.api.request("POST", "/v1/services/s/rollback")
    await served(agent, {"solo": "2"})


async def test_a_rollback_ends_a_failed_rollout_and_restarts_nothing(overlay):
    agent = await everywhere(overlay, ["solo"])
    await declare(agent, "s", run=FAILS, min_instances=1)
    await reaches(agent, "failed")
    await eventually(
        lambda: agent.api.get("/v1/services/s"), lambda s: s["instances"]["solo"]["error"]
    )
    await agent.api.request("POST", "/v1/services/s/rollback")
    assert (await agent.api.get("/v1/services/s"))["progress"]["state"] in ("rolling", "done")
    await reaches(agent, "done")
    await eventually(
        lambda: agent.api.get("/v1/services/s"), lambda s: not s["instances"]["solo"]["error"]
    )
    assert await printed(agent, "version 1") == {"solo": 1}


async def test_a_rollback_cannot_take_a_port_from_another_service(overlay):
    agent, port = await overlay.start("solo"), free_port()
    await declare(agent, "s", run=server(), listen=port)
    await declare(agent, "s", run=server())
    await declare(agent, "other", run=server(), listen=port)
    with pytest.raises(InputError, match="is taken by the service other"):
        await agent.api.request("POST", "/v1/services/s/rollback")


@pytest.mark.parametrize(
    ("terms", "state", "why"),
    [
        ({"run": FAILS}, "failed", "bad flag"),
        (
            {"run": server(GATE="/no/such"), "min_instances": 1, "start_timeout_s": 3},
            "failed",
            "not healthy within",
        ),
        ({"run": server() | {"secrets": {"A": "a"}}}, "blocked", "lacks the secret a"),
    ],
)
async def test_wait_tries_an_unchanged_version_that_never_ran(overlay, tmp_path, terms, state, why):
    agent = await overlay.start("solo")
    await declare(agent, "s", **terms, rollout=QUICK)
    outcome = await overlane("apply", write_catalog(tmp_path, **terms), "--wait", agent=agent)
    assert (outcome.status, why in outcome.err) == (1, True)
    await reaches(agent, state)


async def test_wait_fails_for_labels_that_no_node_has(overlay, tmp_path):
    agent = await everywhere(overlay, ["solo"])
    path = write_catalog(tmp_path, run=server(VERSION=1), requires={"gpu": "yes"})
    outcome = await overlane("apply", path, "--wait", agent=agent)
    assert (outcome.status, "lacks the label gpu=yes" in outcome.err) == (1, True)


async def test_a_version_that_runs_nowhere_is_not_done(overlay):
    agent = await overlay.start("solo")
    await declare(agent, "s", run=FAILS, requires={"gpu": "yes"})
    await reaches(agent, "blocked", errors={"solo": "lacks the label gpu=yes"})
    await declare(agent, "s", run=FAILS, min_instances=1)
    await reaches(agent, "failed")
