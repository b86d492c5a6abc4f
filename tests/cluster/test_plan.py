from overlane.errors import NotFoundError
from tests.support import declare, eventually, open_lane


async def latest_plan(agent):
    try:
        return await agent.api.get("/v1/plan")
    except NotFoundError:
        return None


async def test_the_elected_node_plans_the_live_lanes_and_every_node_has_the_plan(overlay, echo):
    plan = {"every_s": 1}
    await overlay.start_all({"a": {"plan": plan | {"eligible": False}}, "b": {"plan": plan}})
    await overlay.settled()
    await declare(overlay["a"], "s", run={"endpoints": {"a": echo}}, lane={"cpu": 0.1})
    lane = await open_lane(overlay["a"], "s", ttl_s=600)
    found = await eventually(
        lambda: latest_plan(overlay["a"]),
        lambda plan: plan and plan["results"]["placement"].get("lanes"),
        within_s=120,
    )
    placement = found["results"]["placement"]
    assert (found["planner"], placement["status"]) == ("b", "optimal")
    assert [(x["client"], x["node"]) for x in placement["lanes"]] == [(lane["id"], "a")]
