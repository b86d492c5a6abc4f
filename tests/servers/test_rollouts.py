"""Rollouts in an overlay of agents, with real servers and the real commands."""

import json
import os
import signal

import pytest

from overlane.policy.selection import rendezvous_rank
from tests.hosting.rig import ask, server
from tests.servers.rollouts import (
    FAILS,
    QUICK,
    SLOW,
    everywhere,
    printed,
    reaches,
    running,
    served,
    visit,
    write_catalog,
)
from tests.support import (
    declare,
    eventually,
    free_port,
    holds_nothing,
    open_lane,
    overlane,
)

NODES = sorted("abc", key=lambda node: rendezvous_rank("s", node))  # the first is the canary


async def test_a_change_reaches_the_others_only_once_its_canaries_have_settled(overlay):
    a = await everywhere(overlay, NODES)
    terms = {"run": server(VERSION=2), "min_instances": 3}
    await declare(a, "s", **terms, rollout=SLOW)
    await served(a, dict(zip(NODES, "211", strict=True)))
    assert await reaches(a, "canary", nodes=NODES[:1], ready=0, total=1, last_good=True)
    assert "canary 0/1" in (await overlane("services", agent=a)).out
    await declare(a, "s", **terms, rollout=SLOW | {"canary": 2}, max_rtt_ms=900)
    await served(a, dict(zip(NODES, "221", strict=True)))
    await reaches(a, "canary", nodes=sorted(NODES[:2]), total=2)
    assert NODES[2] not in await printed(a, "version 2")
    await a.api.request(
        "PUT", "/v1/services/s", await a.api.get("/v1/services/s") | {"rollout": QUICK}
    )
    await reaches(a, "done", ready=3, total=3, last_good=False)
    await served(a, dict.fromkeys(NODES, "2"))
    assert await printed(a, "version 2") == dict.fromkeys(NODES, 1)
    events = [x async for x in a.api.events(follow=False) if x["kind"] == "rollout"]
    assert [x["outcome"] for x in events] == ["passed"]


async def test_bad_versions_go_no_further_and_the_good_one_outlasts_restarts(overlay, tmp_path):
    a = await everywhere(overlay, NODES[:2])
    for flag in "bad flag", "worse flag":
        run = {"command": ["sh", "-c", f"echo {flag}; exit 2"]}
        path = write_catalog(tmp_path, run=run, min_instances=3)
        outcome = await overlane("apply", path, "--wait", agent=a)
        assert outcome.status == 1
        assert outcome.err.splitlines() == [
            f"s: the new version failed on {NODES[0]}: it exited with status 2; "
            f"its last output: {flag}",
            "s: the last good version stays in force",
        ]
        assert await printed(a, flag) == {NODES[0]: 1}
    assert (await a.api.get("/v1/services/s"))["run"]["command"] == run["command"]
    assert "worse flag" in (await overlane("services", agent=a)).out
    for node in NODES[:2]:
        await overlay[node].stop()
    for node in NODES[:2]:
        overlay[node].config["join"] = [x.address for x in overlay.agents.values() if x.running]
        await overlay[node].start()
    new = await overlay.start(NODES[2])
    await eventually(lambda: new.api.get("/v1/services"))
    await served(new, dict.fromkeys(NODES, "1"))
    assert await printed(new, "worse flag") == {NODES[0]: 1}  # from before the restart
    assert "worse flag" in (await reaches(new, "failed"))["errors"][NODES[0]]
    assert (await overlane("rollback", "s", "--wait", agent=new)).status == 0
    assert (await new.api.get("/v1/services/s"))["run"]["env"] == {"VERSION": "1"}
    assert await printed(new, "version 1") == dict(zip(NODES, (2, 2, 1), strict=True))


@pytest.mark.parametrize("how", ["crash", "unhealthy", "fixed port"])
async def test_a_canary_that_fails_while_it_settles_gets_the_old_version(overlay, tmp_path, how):
    more = {"port": free_port()} if how == "fixed port" else {}
    agent = await overlay.start("solo")
    await declare(agent, "s", run=server(VERSION=1) | more)
    address = (await open_lane(agent, "s", ttl_s=120))["address"]
    health = {"health": {"http": "/", "every_s": 0.05}}
    run = server(VERSION=2, SICK=tmp_path / "sick") | more | health
    await declare(agent, "s", run=run, rollout=SLOW)
    await served(agent, {"solo": "2"})
    await eventually(lambda: printed(agent, "stopped"))
    if how == "unhealthy":
        (tmp_path / "sick").touch()
    else:
        os.kill((await ask(address))[1], signal.SIGKILL)
    cause = (await reaches(agent, "failed"))["errors"]["solo"]
    assert ("answered 500" if how == "unhealthy" else "signal 9") in cause
    assert (await ask(address))[0] == "1"
    assert await printed(agent, "version 2") == {"solo": 1}


@pytest.mark.parametrize("how", ["stops", "drains"])
async def test_another_canary_takes_over(overlay, how):
    await everywhere(overlay, NODES)
    last = overlay[NODES[2]]
    await declare(last, "s", run=server(VERSION=2), min_instances=3, rollout=SLOW)
    await reaches(last, "canary", nodes=NODES[:1])
    if how == "stops":
        await overlay[NODES[0]].stop()
    else:
        await last.api.request("POST", f"/v1/members/{NODES[0]}/drain")
    await reaches(last, "canary", nodes=NODES[1:2])
    await eventually(lambda: running(last), lambda found: found[NODES[1]] == "2")
    assert (await running(last))[NODES[2]] == "1"


async def test_a_node_where_a_passed_version_fails_keeps_the_old_one(overlay, tmp_path):
    a = await everywhere(overlay, NODES[:2])
    once = f'mkdir {tmp_path}/first 2>/dev/null || exit 3; exec "$@"'
    run = server(VERSION=2)
    run["command"] = ["sh", "-c", once, "sh", *run["command"]]
    path = write_catalog(tmp_path, run=run, min_instances=3)
    outcome = await overlane("apply", path, "--wait", "--json", agent=a)
    (change,) = json.loads(outcome.out)
    assert (outcome.status, change["progress"]["state"]) == (1, "partial")
    assert f"has not replaced the old on {NODES[1]}" in outcome.err
    assert "status 3" in change["progress"]["errors"][NODES[1]]
    assert await running(a) == {NODES[0]: "2", NODES[1]: "1"}
    (tmp_path / "first").rmdir()
    await reaches(a, "done")


@pytest.mark.parametrize(
    "bad",
    [
        {"run": FAILS},
        {"run": server(GATE="/no/such")},
        {"run": server(VERSION=2), "instance": {"memory_mib": 1e9}},
        {"run": {"image": "x", "port": 80}},
        {"run": server(VERSION=2), "requires": {"gpu": "yes"}},
    ],
    ids=["exits", "hangs", "too large", "no driver", "no label"],
)
async def test_with_no_instance_a_bad_change_refuses_no_lane(overlay, bad):
    agent = await overlay.start("solo")
    await declare(agent, "s", run=server(VERSION=1), start_timeout_s=4)
    await declare(agent, "s", **bad)
    assert await visit(agent) == "1"


async def test_with_no_instance_the_next_lane_is_the_canary(overlay):
    agent = await overlay.start("solo")
    await declare(agent, "s", run=server(VERSION=1))
    changed = await declare(agent, "s", run=server(VERSION=2), idle_s=0, rollout=QUICK)
    assert changed["progress"]["state"] == "waiting"
    assert await visit(agent) == "2"
    await reaches(agent, "done", total=0)


async def test_a_first_version_that_never_worked_is_not_waited_on(overlay, tmp_path):
    agent = await overlay.start("solo")
    outcome = await overlane("apply", write_catalog(tmp_path, run=FAILS), "--wait", agent=agent)
    assert (outcome.status, "bad flag" in outcome.err, "last good" in outcome.err) == (
        1,
        True,
        False,
    )
    mended = await declare(agent, "s", run=server(VERSION=2), rollout=SLOW)
    assert not mended["progress"]["last_good"]
    assert await visit(agent) == "2"


@pytest.mark.parametrize(
    "bad",
    [
        {"run": {"image": "x", "port": 80}},
        {"run": server(), "instance": {"memory_mib": 1e9}},
        {"run": server(), "requires": {"gpu": "yes"}},
    ],
)
async def test_a_first_version_that_no_node_suits_is_replaced_at_once(overlay, bad):
    agent = await overlay.start("solo")
    await declare(agent, "s", **bad)
    await declare(agent, "s", run=server(VERSION=2), rollout=SLOW)
    assert await visit(agent) == "2"


async def test_the_same_failed_version_is_tried_again(overlay, tmp_path):
    agent, broken = await overlay.start("solo"), tmp_path / "broken"
    broken.touch()
    await declare(agent, "s", run=server(VERSION=1))
    path = write_catalog(tmp_path, run=server(VERSION=2, BROKEN=broken), instance={"cpu": 0.1})
    for word in "changed", "retried":
        outcome = await overlane("apply", path, "--wait", agent=agent)
        assert (outcome.status, outcome.out.splitlines()[0]) == (1, f"service/s {word}")
        assert "the disk is on fire" in outcome.err
    assert await printed(agent, "version 1") == {}
    broken.unlink()
    for word in "retried", "unchanged":
        outcome = await overlane("apply", path, "--wait", agent=agent)
        lines = outcome.out.splitlines()
        assert (outcome.status, lines[0], lines[-1]) == (0, f"service/s {word}", "s: done")
    await holds_nothing(agent)


async def test_a_changed_protocol_applies_at_once_and_can_be_rolled_back(overlay, tmp_path):
    agent = await everywhere(overlay, ["solo"])
    path = write_catalog(tmp_path, run=FAILS, protocol="udp")
    outcome = await overlane("apply", path, "--wait", agent=agent)
    assert (outcome.status, "bad flag" in outcome.err, "last good" in outcome.err) == (
        1,
        True,
        False,
    )
    await agent.api.request("POST", "/v1/services/s/rollback")
    assert await visit(agent) == "1"


async def test_a_bad_endpoint_is_tried_by_the_node_that_it_is_for(overlay, echo):
    await overlay.start_all({"a": {}, "b": {}})
    await overlay.settled(strict=False)
    a, dead = overlay["a"], f"127.0.0.1:{free_port()}"
    await declare(a, "s", run={"endpoints": {"a": echo}})
    await open_lane(a, "s", ttl_s=120)
    for node, endpoints in ("a", {"a": dead}), ("b", {"a": echo, "b": dead}), ("b", {"b": dead}):
        await declare(a, "s", run={"endpoints": endpoints})
        assert list((await reaches(a, "failed"))["errors"]) == [node]
        lane = await eventually(lambda: open_lane(a, "s"))
        assert lane["node"] == "a"


async def test_a_version_for_other_nodes_is_tried_there_before_the_service_moves(overlay):
    await overlay.start_all({name: {"labels": {"site": name}} for name in "ab"})
    a, terms = overlay["a"], {"min_instances": 1, "max_instances": 1}
    await declare(a, "s", run=server(VERSION=1), requires={"site": "a"}, **terms)
    await served(a, {"a": "1"})
    terms |= {"run": server(VERSION=2), "requires": {"site": "b"}}
    await declare(a, "s", **terms, rollout=SLOW)
    await reaches(a, "canary", nodes=["b"])
    assert await visit(a) == "1"
    await declare(a, "s", **terms, rollout=QUICK)
    await eventually(lambda: a.api.get("/v1/services/s"), lambda s: list(s["instances"]) == ["b"])
    assert await visit(a) == "2"


async def test_matches_keep_their_servers_and_new_rooms_get_the_version_in_force(overlay):
    agent, terms = await overlay.start("solo"), {"instance": {"max_rooms": 1}}

    async def in_room(room):
        return await ask((await open_lane(agent, "s", room=room, ttl_s=120))["address"])

    await declare(agent, "s", run=server(VERSION=1), **terms)
    first = await in_room("first")
    await declare(agent, "s", run=FAILS, **terms)
    await reaches(agent, "failed")
    assert (await in_room("after a failure"))[0] == "1"
    run = server(VERSION=2)
    run["command"] = ["sh", "-c", 'test -n "$ROOM" && exec "$@"', "sh", *run["command"]]
    await declare(agent, "s", run=run, rollout=SLOW, **terms)
    await eventually(lambda: printed(agent, "version 2"))
    assert (await in_room("while it settles"))[0] == "1"
    await declare(agent, "s", run=run, rollout=QUICK, **terms)
    await reaches(agent, "done")
    assert (await in_room("after it has passed"))[0] == "2"
    assert await in_room("first") == first


@pytest.mark.parametrize("counts", [{"min_instances": 1}, {"max_instances": 1}])
async def test_a_new_service_that_is_tried_keeps_only_the_instances_that_it_needs(overlay, counts):
    agent = await overlay.start("solo")
    service = {"run": server(), "rollout": QUICK, "instance": {"cpu": 0.1}} | counts
    await agent.api.request("PUT", "/v1/services/s", service, try_now=True)
    await reaches(agent, "done")
    assert await printed(agent, "version 1") == {"solo": 1}
    if "min_instances" in counts:
        assert await running(agent) == {"solo": "1"}
    else:
        await holds_nothing(agent)
