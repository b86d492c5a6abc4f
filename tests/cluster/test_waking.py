"""Lanes that wait for a standby node, or for a new plan."""

import asyncio

import pytest

from overlane.errors import RefusedError
from overlane.hosting.admission import AdmissionControl
from overlane.lanes import ingress as ingress_module
from overlane.lanes.placement import HostRefusals
from overlane.planner import booting
from overlane.planner.launcher import Worker
from overlane.planner.waker import MAX_ASKS
from overlane.testbed.echo import echo_service
from tests.planner.scripted import Hook, capacity, carry_out, metric, resize, standby, steer, wake
from tests.support import datagram_echo, declare, eventually, exchange, free_port, member, open_lane

AUTO = {"apply": "auto", "every_s": 3600}


async def start(overlay, script, echo, plan, *actions, spare_mbps=10, **terms):
    """`main` plans and has room for one lane. `spare` is on standby. `in` has no plan settings."""
    await overlay.start_all(
        {
            "main": {"plan": plan, "capacity": {"cpu": 1}},
            "spare": {"capacity": {"cpu": 100}, "plan": {"eligible": False}},
            "in": {"role": "edge", "bind": "127.0.0.2:0" if "listen" in terms else "127.0.0.1:0"},
        }
    )
    await overlay.settled(strict=False)
    ingress, endpoints = overlay["in"], {"main": echo, "spare": echo}
    lane = {"cpu": 1, "reply_mbps": 1}
    await declare(ingress, "s", run={"endpoints": endpoints}, lane=lane, **terms)
    for ends, mbps in (("in/spare", spare_mbps), ("main/spare", 0), ("in/main", 10)):
        await ingress.api.request("PUT", f"/v1/leases/{ends}", {"capacity_mbps": mbps})
    await carry_out(ingress, script, standby("spare"), *actions)
    await eventually(lambda: apply_is_done(ingress))
    assert (await open_lane(ingress, "s", ttl_s=600))["node"] == "main"
    return ingress


async def apply_is_done(agent):
    return all(x["status"] == "done" for x in (await agent.api.get("/v1/plan"))["actions"])


async def stop_spare(overlay):
    await overlay["spare"].stop()
    await eventually(lambda: member(overlay["in"], "spare"), lambda x: x["status"] == "left")


async def counts(ingress):
    return [await metric(ingress, f"lanes_{x}_total") for x in ("opened", "refused")]


async def test_lanes_share_the_wait_for_a_machine_to_boot(overlay, script, echo, tmp_path):
    hook, port = Hook(tmp_path), free_port()
    plan = {"hook": hook.config}
    ingress = await start(overlay, script, echo, plan, steer("in", "main"), listen=port)
    await stop_spare(overlay)
    by_api = asyncio.gather(*(open_lane(ingress, "s") for _ in range(3)))
    by_port = asyncio.create_task(exchange(f"127.0.0.2:{port}", b"hello"))
    await eventually(lambda: asyncio.sleep(0, hook.calls), lambda calls: len(calls) == 2)
    await overlay["spare"].start()
    assert [lane["node"] for lane in await by_api] == ["spare"] * 3 and await by_port == b"hello"
    assert [call["action"] for call in hook.calls] == ["standby", "wake"]
    assert await counts(ingress) == [5, 0]
    assert await metric(ingress, "lane_wait_seconds_count") >= 3


async def test_a_machine_that_boots_is_waited_for_and_no_other_is_woken(
    overlay, script, echo, tmp_path
):
    hook = Hook(tmp_path)
    ingress = await start(overlay, script, echo, {"hook": hook.config})
    await stop_spare(overlay)
    await ingress.api.request("DELETE", "/v1/members/spare/drain")
    assert [call["action"] for call in hook.calls] == ["standby", "wake"]
    waiting = asyncio.create_task(open_lane(ingress, "s"))
    await overlay["spare"].start()
    assert (await waiting)["node"] == "spare" and len(hook.calls) == 2


async def test_a_udp_flow_stays_with_a_host_that_is_put_on_standby(overlay, script, monkeypatch):
    monkeypatch.setattr("overlane.planner.applier.EMPTY_WITHIN_S", 1.5)
    await overlay.start_all({"a": {}, "b": {}, "in": {"role": "edge"}})
    await overlay.settled(strict=False)
    ingress = overlay["in"]
    await declare(ingress, **echo_service("s", protocol="udp"))
    lane = await open_lane(ingress, "s", ttl_s=600)
    await eventually(lambda: datagram_echo(lane["address"], b"hello"))
    await eventually(lambda: member(overlay["a"], lane["node"]), lambda x: x["lanes"])
    script.actions = [standby(lane["node"])]
    await ingress.api.request("POST", "/v1/plan")
    (action,) = (await ingress.api.request("POST", "/v1/plan/apply"))["actions"]
    assert action["error"] == "1 lanes could not leave it"
    assert [each["node"] for each in await ingress.api.get("/v1/lanes")] == [lane["node"]]


async def test_a_wake_that_fails_or_never_ends_is_a_refusal(
    overlay, script, echo, tmp_path, monkeypatch
):
    hook = Hook(tmp_path)
    ingress = await start(overlay, script, echo, {"hook": hook.config})
    hook.fail("wake")
    monkeypatch.setattr(ingress_module, "MAX_WAIT_S", 3600)
    with pytest.raises(RefusedError, match="No server can take"):
        await asyncio.wait_for(open_lane(ingress, "s"), 30)
    assert await counts(ingress) == [1, 1] and len(hook.calls) == 2

    hook.fail("")
    await stop_spare(overlay)
    monkeypatch.setattr(ingress_module, "MAX_WAIT_S", 0.2)
    await declare(ingress, "t", run={"endpoints": {"spare": echo}})
    with pytest.raises(RefusedError):
        await open_lane(ingress, "t")
    assert await counts(ingress) == [1, 2] and await metric(ingress, "lane_wait_seconds_count") == 2


async def test_unattended_an_unsteered_lane_wakes_a_node_too(overlay, script, echo):
    ingress = await start(overlay, script, echo, AUTO)
    assert (await open_lane(ingress, "s"))["node"] == "spare"
    assert script.verbs == ["plan"]


async def test_a_full_preferred_host_wakes_a_node_once_the_limit_allows_no_refusal(
    overlay, script, echo
):
    ingress = await start(overlay, script, echo, AUTO, steer("in", "main"), max_blocking=0.3)
    (first,) = await ingress.api.get("/v1/lanes")
    for _ in range(3):
        await ingress.api.request("DELETE", f"/v1/lanes/{first['id']}")
        first = await open_lane(ingress, "s", ttl_s=600)
    with pytest.raises(RefusedError):
        await open_lane(ingress, "s")
    assert (await open_lane(ingress, "s"))["node"] == "spare"
    assert await counts(ingress) == [5, 1]


async def test_where_no_wake_would_help_a_surprise_has_a_plan_made(overlay, script, echo):
    ingress = await start(overlay, script, echo, AUTO, steer("in", "main"), spare_mbps=0)
    script.actions = [wake("spare"), resize("in", "spare", 0, 5), resize("in", "main", 10, 2)]
    refused, lane = 0, None
    while lane is None and refused < 40:
        try:
            lane = await open_lane(ingress, "s")
        except RefusedError:
            refused += 1
    assert lane["node"] == "spare" and 10 < refused < 25
    assert await counts(ingress) == [2, refused] and script.verbs == ["plan", "decide"]
    plan = await ingress.api.get("/v1/plan")
    assert (plan["trigger"], len(plan["actions"])) == ("surprise", 2)
    assert await capacity(ingress, "in", "main") == 10


async def test_a_replan_that_goes_stale_is_made_again(overlay, script, echo, monkeypatch):
    ingress = await start(overlay, script, echo, AUTO, spare_mbps=0)
    await declare(ingress, "t", run={"endpoints": {"spare": echo}}, lane={"reply_mbps": 1})
    await eventually(lambda: overlay["main"].api.get("/v1/services"), lambda x: len(x) == 2)

    async def run(worker, job, time_limit_s):
        if script.verbs == ["plan"]:
            await overlay["main"].api.request("DELETE", "/v1/services/s")
        script.actions = [wake("spare"), resize("in", "spare", 0, 1)]
        return await script.run(job, time_limit_s)

    monkeypatch.setattr(Worker, "run", run)
    assert (await open_lane(ingress, "t"))["node"] == "spare"
    assert script.verbs == ["plan", "decide", "decide"]


async def test_with_no_host_awake_and_no_lease_the_first_lane_has_a_plan_made(
    overlay, script, echo
):
    ingress = await start(overlay, script, echo, AUTO, spare_mbps=0)
    await declare(ingress, "t", run={"endpoints": {"spare": echo}}, lane={"reply_mbps": 1})
    await eventually(lambda: overlay["main"].api.get("/v1/services"), lambda x: len(x) == 2)
    script.actions = [wake("spare"), resize("in", "spare", 0, 1)]
    assert (await open_lane(ingress, "t"))["node"] == "spare"
    assert await counts(ingress) == [2, 0] and script.verbs == ["plan", "decide"]


async def boot_spare_without_its_link(overlay, script, echo, tmp_path):
    """Returns a lane that waits. `spare` is reached only by way of `main`, whose lease is empty."""
    overlay.emulate({"in": {"main": 1, "spare": 1}, "main": {"spare": 1}})
    hook = Hook(tmp_path)
    ingress = await start(overlay, script, echo, {"hook": hook.config})
    overlay.emulate({}, {("spare", "in"): 1, ("in", "spare"): 1})
    await eventually(
        lambda: ingress.api.get("/v1/links"),
        lambda links: all({x["from"], x["to"]} != {"in", "spare"} for x in links),
    )
    await stop_spare(overlay)
    waiting = asyncio.create_task(open_lane(ingress, "s"))
    await eventually(lambda: asyncio.sleep(0, hook.calls), lambda calls: len(calls) == 2)
    await overlay["spare"].start()
    return waiting


async def test_a_lane_waits_for_the_links_of_a_machine_that_has_just_booted(
    overlay, script, echo, tmp_path, monkeypatch
):
    monkeypatch.setattr(booting, "SETTLE_S", 3600)
    causes, note = [], HostRefusals.note
    monkeypatch.setattr(HostRefusals, "note", lambda *x: (causes.append(x[-1]), note(*x)))
    waiting = await boot_spare_without_its_link(overlay, script, echo, tmp_path)
    await eventually(lambda: asyncio.sleep(0, "lease" in causes))
    overlay.emulate({}, {("spare", "in"): 0, ("in", "spare"): 0})
    assert (await waiting)["path"] == ["in", "spare"]
    assert await counts(overlay["in"]) == [2, 0]
    assert await metric(overlay["in"], "lane_wait_seconds_count") == 1


async def test_a_link_that_never_comes_is_not_waited_for_long(
    overlay, script, echo, tmp_path, monkeypatch
):
    monkeypatch.setattr(booting, "SETTLE_S", 0.5)
    monkeypatch.setattr(ingress_module, "MAX_WAIT_S", 3600)
    waiting = await boot_spare_without_its_link(overlay, script, echo, tmp_path)
    with pytest.raises(RefusedError) as refused:
        await asyncio.wait_for(waiting, 40)
    why = refused.value.reasons["spare"]
    assert "its lease to spare" in why or "the link from in to spare is down" in why


async def test_a_lane_waits_for_a_node_to_hear_that_it_is_awake(overlay, script, echo, monkeypatch):
    monkeypatch.setattr(booting, "SETTLE_S", 3600)
    ingress = await start(overlay, script, echo, AUTO)
    unheard = [RefusedError("it is on standby", cause="standby") for _ in range(MAX_ASKS + 1)]

    def require_in_service(admission):
        if unheard and admission._name == "spare":
            raise unheard.pop()

    monkeypatch.setattr(AdmissionControl, "require_in_service", require_in_service)
    assert (await open_lane(ingress, "s"))["node"] == "spare" and not unheard
