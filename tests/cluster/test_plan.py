import asyncio
import json
import sys

import pytest

from overlane.errors import NotFoundError, RefusedError
from overlane.solvers import solve
from overlane.solvers.runner import KINDS
from tests.support import declare, eventually, exchange, open_lane, overlane


async def latest_plan(agent):
    try:
        return await agent.api.get("/v1/plan")
    except NotFoundError:
        return None


async def apply(agent, **body):
    return await agent.api.request("POST", "/v1/plan/apply", body)


async def offer(agent, service, count):
    opens = (open_lane(agent, service, ttl_s=600) for _ in range(count))
    return [x for x in await asyncio.gather(*opens, return_exceptions=True) if isinstance(x, dict)]


def recording_hook(folder):
    """Appends each action to `calls`, and fails while `broken` exists."""
    script = (
        "import os, sys; open('{0}/calls', 'a').write(sys.stdin.read()); "
        "sys.exit('no credit' if os.path.exists('{0}/broken') else 0)"
    )
    return {"command": [sys.executable, "-Sc", script.format(folder)]}


def calls(folder):
    return [json.loads(line) for line in (folder / "calls").read_text().splitlines()]


async def test_a_small_lease_grows_once_and_only_if_the_hook_agrees(overlay, echo, tmp_path):
    host = {"plan": {"hook": recording_hook(tmp_path)}, "cost": {"per_hour": 1}}
    await overlay.start_all({"a": {"role": "edge"}, "b": host})
    await overlay.settled()
    a, b = overlay["a"], overlay["b"]
    with pytest.raises(NotFoundError):
        await apply(a)
    await declare(a, "s", run={"endpoints": {"b": echo}}, lane={"reply_mbps": 1}, max_blocking=0.02)
    await b.api.request("PUT", "/v1/leases/a/b", {"capacity_mbps": 3, "cost_per_mbps_hour": 0.1})
    await eventually(lambda: a.api.get("/v1/leases"))
    assert len(await offer(a, "s", 12)) == 3

    plan = await a.api.request("POST", "/v1/plan")
    assert {k: x["status"] for k, x in plan["results"].items()} == dict.fromkeys(KINDS, "optimal")
    assert (plan["planner"], plan["thin"], plan["today"]["blocking"]) == ("b", True, 0.75)
    (resize,) = plan["actions"]
    assert resize["to_mbps"] > 3 and plan["proposed"]["blocking"] <= 0.02

    (tmp_path / "broken").touch()
    failed = await overlane("plan", "apply", agent=a)
    assert failed.status == 1 and "no credit" in failed.out
    assert (await a.api.get("/v1/leases/a/b"))["capacity_mbps"] == 3
    (tmp_path / "broken").unlink()
    for applied in await asyncio.gather(apply(a), apply(b), apply(a, id=plan["id"])):
        assert [action["status"] for action in applied["actions"]] == ["done"]
    assert [call["key"] for call in calls(tmp_path)] == [resize["key"]] * 2
    assert (await a.api.get("/v1/leases/a/b"))["capacity_mbps"] == resize["to_mbps"]
    assert await offer(a, "s", 1)

    assert (await overlane("plan", "export", tmp_path / "out", agent=a)).status == 0
    for kind, result in plan["results"].items():
        again = await asyncio.to_thread(solve, tmp_path / "out" / f"{kind}.yaml")
        assert again.objective == pytest.approx(result["objective"])
    shown = await overlane("plan", "show", "--report", tmp_path / "plan.html", agent=a)
    assert "resize-lease a - b: 3 to" in shown.out and "75.0%" in shown.out
    page = (tmp_path / "plan.html").read_text()
    assert [kind for kind in KINDS if f"<h2>{kind}: " not in page] == []

    with pytest.raises(RefusedError, match="has replaced it"):
        await apply(a, id="older")
    await a.api.request("PUT", "/v1/leases/a/b", {"capacity_mbps": resize["to_mbps"] + 1})
    with pytest.raises(RefusedError, match="stale: lease a/b has changed"):
        await apply(a)


async def test_scattered_lanes_gather_on_one_server_within_their_sla(overlay, echo):
    servers = ("x", "y", "z")
    await overlay.start_all({name: {} for name in servers})
    await overlay.settled()
    x, terms, lanes = overlay["x"], {"lane": {"cpu": 0.01}, "max_rtt_ms": 500}, []
    for name in servers:  # a service each, which at first can run only there
        await declare(x, name, run={"endpoints": {name: echo}}, **terms)
        lanes.append(await open_lane(x, name, ttl_s=600))
        await declare(x, name, run={"endpoints": dict.fromkeys(servers, echo)}, **terms)
    plan = await overlay["z"].api.request("POST", "/v1/plan")
    assert (plan["today"]["servers"], plan["proposed"]["servers"]) == (3, 1), plan["results"]
    assert "needs a lease" in plan["skipped"]["dimensioning"]
    done = [(a["action"], a["status"]) for a in (await apply(overlay["y"]))["actions"]]
    assert done == [("prestart", "done")] * 2 + [("move-lane", "done")] * 2
    after = await x.api.get("/v1/lanes")
    assert len({lane["node"] for lane in after}) == 1
    assert not any(lane["violating"] for lane in after)
    for lane in lanes:
        assert await exchange(lane["address"], b"still here") == b"still here"


async def test_a_dear_node_goes_on_standby_and_a_refusal_wakes_it(overlay, echo, tmp_path):
    plan = {"hook": recording_hook(tmp_path)}
    capacity = {"cpu": 20}  # enough for the plan's margins on one lane, however long that was open
    await overlay.start_all(
        {
            "in": {"role": "edge"},
            "cheap": {"cost": {"per_hour": 1}, "capacity": capacity, "plan": plan},
            "dear": {"cost": {"per_hour": 9}, "capacity": capacity},
        }
    )
    await overlay.settled()
    ingress = overlay["in"]
    await declare(ingress, "s", run={"endpoints": {"dear": echo}}, lane={"cpu": 1})
    await open_lane(ingress, "s", ttl_s=600)
    await declare(ingress, "s", run={"endpoints": {"dear": echo, "cheap": echo}}, lane={"cpu": 1})
    made = await ingress.api.request("POST", "/v1/plan")
    assert (made["today"]["cost_per_hour"], made["proposed"]["cost_per_hour"]) == (10, 1)
    steer, standby = (await apply(ingress))["actions"]
    assert (steer["paths"], steer["status"]) == ([["in", "cheap"]], "done")
    assert (standby["action"], standby["node"], standby["status"]) == ("standby", "dear", "done")
    assert [lane["node"] for lane in await ingress.api.get("/v1/lanes")] == ["cheap"]
    assert [lane["node"] for lane in await offer(ingress, "s", 19)] == ["cheap"] * 19
    assert (await open_lane(ingress, "s"))["node"] == "dear"
    await apply(ingress)
    assert [call["action"] for call in calls(tmp_path)] == ["standby", "wake"]


async def test_a_successor_plans_soon_and_a_lone_survivor_applies_nothing(processes, echo):
    auto = {"plan": {"every_s": 3600, "apply": "auto"}}
    no_relay = {"capacity": {"in_mbps": 0}}
    await processes.start_all({"a": auto | no_relay, "b": auto, "c": auto | {"role": "edge"}})
    await processes.settled(strict=False)
    a, c = processes["a"], processes["c"]
    await declare(c, "s", run={"endpoints": {"c": echo, "b": echo}}, lane={"reply_mbps": 1})
    await c.api.request("PUT", "/v1/leases/b/c", {"capacity_mbps": 1})
    assert (await c.api.request("POST", "/v1/plan"))["planner"] == "a"
    assert len(await offer(c, "s", 8)) == 1
    await a.kill()
    plan = await eventually(
        lambda: latest_plan(c),
        lambda plan: [action["status"] for action in plan["actions"]] == ["done"],
        within_s=120,
    )
    assert (plan["planner"], plan["silent"]) == ("b", ["a"])
    grown = await c.api.get("/v1/leases/b/c")
    assert grown["capacity_mbps"] == plan["actions"][0]["to_mbps"] > 1

    await c.api.request("PUT", "/v1/leases/b/c", {"capacity_mbps": 1})
    await processes["b"].kill()
    await eventually(lambda: asyncio.sleep(0, c.log), lambda x: "cut off from most" in x, 120)
    assert (await c.api.get("/v1/leases/b/c"))["capacity_mbps"] == 1
