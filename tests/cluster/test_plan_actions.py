"""Applying hand-made plans: steering, and make before break."""

import asyncio
from contextlib import closing

import pytest

from overlane.errors import NotFoundError
from overlane.state.store import Store
from tests.planner.scripted import (
    Hook,
    apply,
    capacity,
    carry_out,
    resize,
    standby,
    statuses,
    steer,
    wake,
)
from tests.support import connect, declare, eventually, holds_nothing, member, open_lane, overlane


async def start(overlay, echo, **plan):
    """The edge `in` plans. It leases 10 Mb/s to `old`, and nothing yet to `new`."""
    server = {"plan": {"eligible": False}, "capacity": {"cpu": 100}}
    await overlay.start_all({"in": {"role": "edge", "plan": plan}, "new": server, "old": server})
    await overlay.settled(strict=False)
    ingress = overlay["in"]
    endpoints = {"old": echo, "new": echo}
    await declare(ingress, "s", run={"endpoints": endpoints}, lane={"reply_mbps": 1})
    for ends, mbps in (("in/old", 10), ("in/new", 0), ("new/old", 0)):
        lease = {"capacity_mbps": mbps, "step_mbps": 2, "cost_per_mbps_hour": 1}
        await ingress.api.request("PUT", f"/v1/leases/{ends}", lease)
    return ingress


async def test_steering_is_checked_shown_kept_and_undone(overlay, script, echo):
    await overlay.start_all({"a": {}, "in": {"role": "edge"}})
    await overlay.settled(strict=False)
    a, ingress = overlay["a"], overlay["in"]
    await declare(ingress, "s", run={"endpoints": {"a": echo}})
    steered = [{"service": "s", "paths": [["in", "a"]]}]
    assert statuses(await carry_out(ingress, script, steer("in", "a"))) == [("steer", "done")]
    assert "steer s at in: in > a [done]" in (await overlane("plan", "show", agent=a)).out

    faults = {
        "begin at in": [["a", "in"]],
        "each to begin": [[]],
        "none twice": [["in", "a", "in"]],
        "at most 32 nodes": [["in", *map(str, range(32))]],
        "at most 32, got 33": [["in", "a"]] * 33,
        "no node 'b'": [["in", "b"]],
    }
    bad = await carry_out(a, script, *(steer("in", paths=paths) for paths in faults.values()))
    assert [words for words, x in zip(faults, bad, strict=True) if words not in x["error"]] == []
    await ingress.stop()
    await ingress.start()
    assert await ingress.api.get("/v1/steering") == steered
    await overlay.settled(strict=False)

    await ingress.api.request("DELETE", "/v1/steering/s")
    with pytest.raises(NotFoundError, match="no steering of 's' at in"):
        await ingress.api.request("DELETE", "/v1/steering/s")
    for action, expected in ((steer("in", "a"), steered), (steer("in"), [])):
        await carry_out(a, script, action)
        assert await ingress.api.get("/v1/steering") == expected
    await carry_out(a, script, steer("in", "a"))
    await ingress.api.request("DELETE", "/v1/services/s")
    await declare(ingress, "s", run={"endpoints": {"a": echo}})
    await ingress.stop()
    await ingress.start()
    assert await ingress.api.get("/v1/steering") == []


async def test_nothing_is_given_up_until_its_replacement_is_there(overlay, script, echo, tmp_path):
    hook = Hook(tmp_path)
    ingress = await start(overlay, echo, hook=hook.config)
    await carry_out(ingress, script, standby("new"))
    await overlay["new"].stop()
    await eventually(lambda: member(ingress, "new"), lambda found: found["status"] == "left")

    hook.fail('"to_mbps": 8')
    change = resize("in", "old", 10, 0), standby("old"), steer("in", "new")
    actions = await carry_out(ingress, script, *change, resize("in", "new", 0, 8), wake("new"))
    assert [x["status"] for x in actions] == ["done"] + ["failed"] * 4
    held = "it was not tried, as resize-lease in - new: 0 to 8 Mb/s failed"
    assert [x["error"] for x in actions[2:]] == [held] * 3

    hook.fail("")
    actions = await apply(ingress)
    assert [x["status"] for x in actions] == ["done"] * 2 + ["failed"] * 3
    assert "new was woken, and has not yet rejoined" in actions[2]["error"]
    (later,) = await carry_out(ingress, script, resize("in", "old", 10, 0))
    assert "has not yet rejoined" in later["error"]
    assert (await open_lane(ingress, "s"))["node"] == "old"
    assert await ingress.api.get("/v1/steering") == []

    await overlay["new"].start()
    await overlay.settled(strict=False)
    refused = await carry_out(ingress, script, steer("in", "nowhere"), *change[:2])
    assert ["steer s at in" in x["error"] for x in refused] == [False, True, True]
    assert {x["status"] for x in await carry_out(ingress, script, *change[1:])} == {"done"}
    assert [x["node"] for x in await ingress.api.get("/v1/lanes")] == ["new"]
    names = ["standby", "wake", "resize-lease", "resize-lease", "standby"]
    assert [call["action"] for call in hook.calls] == names


async def test_a_shrink_leaves_what_is_in_use(overlay, script, echo, tmp_path):
    hook = Hook(tmp_path)
    ingress = await start(overlay, echo, hook=hook.config)
    script.actions = [resize("in", "old", 10, 0)]
    (proposed,) = (await ingress.api.request("POST", "/v1/plan"))["actions"]
    lanes = [await open_lane(ingress, "s", ttl_s=600) for _ in range(3)]
    await eventually(lambda: member(ingress, "in"), lambda found: found["used"]["in_mbps"] == 3)
    (done,) = await apply(ingress)
    assert (done["status"], done["to_mbps"], done["gain_per_hour"]) == ("done", 4, 6)
    assert [(x["to_mbps"], x["key"]) for x in hook.calls] == [(4, done["key"])]
    assert done["key"] != proposed["key"] and await apply(ingress) == [done]

    (left,) = await carry_out(ingress, script, resize("in", "old", 4, 0))
    assert (left["status"], left["error"]) == ("proposed", "3 Mb/s of it is in use")
    for lane in lanes:
        await ingress.api.request("DELETE", f"/v1/lanes/{lane['id']}")
    await holds_nothing(ingress)
    assert statuses(await apply(ingress)) == [("resize-lease", "done")]
    assert await capacity(ingress, "in", "old") == 0 and len(hook.calls) == 2


async def test_unattended_a_node_empties_in_the_background_and_no_connection_is_cut(
    overlay, script, echo, tmp_path
):
    hook = Hook(tmp_path)
    ingress = await start(overlay, echo, hook=hook.config, apply="auto", every_s=0.3)
    reader, writer = await connect((await open_lane(ingress, "s"))["address"])
    writer.write(b"1")
    assert await reader.readexactly(1) == b"1"
    await eventually(lambda: member(ingress, "in"), lambda found: found["used"]["in_mbps"])
    script.actions = [standby("old"), resize("in", "old", 10, 0), resize("in", "new", 0, 8)]
    await eventually(lambda: capacity(ingress, "in", "old"), lambda mbps: mbps == 2)
    script.actions = [resize("in", "new", 8, 12)]
    await eventually(lambda: capacity(ingress, "in", "new"), lambda mbps: mbps == 12)
    writer.write(b"2")
    assert await reader.readexactly(1) == b"2"
    assert "standby" not in [call["action"] for call in hook.calls]
    writer.close()
    await eventually(lambda: asyncio.sleep(0, hook.calls[-1]), lambda x: x["action"] == "standby")


async def test_a_planner_that_misses_most_members_applies_nothing_on_its_own(overlay, script):
    a = await overlay.start("a", plan={"apply": "auto"})
    await a.api.request("PUT", "/v1/leases/a/b", {"capacity_mbps": 1})
    await a.stop()
    with closing(Store(a.folder / "data")) as store:
        await store.put("roll", "names", ["a", "b", "c"])
    await a.start()
    script.actions = [resize("a", "b", 1, 5)]
    plan = await a.api.request("POST", "/v1/plan")
    assert statuses(plan["actions"]) == [("resize-lease", "proposed")]
    assert await capacity(a, "a", "b") == 1
