"""Metrics that are 0 in a healthy, idle overlay move when what they count happens."""

from tests.planner.scripted import Hook, carry_out, metric, resize, standby, steer
from tests.support import declare, eventually, open_lane


async def test_steered_and_dual_lanes_are_counted(overlay, echo, script):
    await overlay.start_all({"a": {"role": "edge"}, "b": {}, "c": {}})
    await overlay.settled(strict=False)
    a = overlay["a"]
    await declare(a, "s", run={"endpoints": {"b": echo, "c": echo}}, recovery="dual")
    first = await open_lane(a, "s")
    assert await metric(a, "lanes_steered") == 0
    await carry_out(a, script, steer("a", *({"b", "c"} - {first["node"]})))
    await open_lane(a, "s")
    assert (await metric(a, "lanes_steered"), await metric(a, "lanes")) == (1, 2)
    await eventually(lambda: metric(a, "lanes_dual"), lambda count: count == 2)


async def test_standby_is_told_from_draining_and_a_failed_action_shows(overlay, script, tmp_path):
    hook = Hook(tmp_path)
    await overlay.start_all({"a": {"plan": {"hook": hook.config}}, "b": {}, "c": {}})
    await overlay.settled(strict=False)
    a, b, c = (overlay[name] for name in "abc")
    await a.api.request("POST", "/v1/members/c/drain")
    await carry_out(a, script, standby("b"))
    for agent, on_standby in ((b, 1), (c, 0)):
        await eventually(lambda agent=agent: metric(agent, "withdrawn"))
        assert await metric(agent, "standby") == on_standby
    assert await metric(a, "plan_failed_actions") == 0

    await a.api.request("PUT", "/v1/leases/a/c", {"capacity_mbps": 1})
    hook.fail("resize-lease")
    await carry_out(a, script, resize("a", "c", 1, 2))
    assert await metric(a, "plan_failed_actions") == 1
