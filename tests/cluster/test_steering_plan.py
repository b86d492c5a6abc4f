"""The real decision, applied unattended by real agents."""

import asyncio
from functools import partial

import pytest

from overlane_protocol.address import split_address
from tests.support import declare, eventually, open_lane


async def test_traffic_leaves_the_dear_server_and_no_connection_is_cut(overlay, echo):
    plan = {"plan": {"every_s": 0.5, "apply": "auto"}}
    overlay.emulate({"in": {"dear": 5, "cheap": 30}, "dear": {"cheap": 30}})
    await overlay.start_all(
        {"in": {"role": "edge"} | plan, "dear": {"cost": {"per_hour": 20}} | plan}
    )
    ingress = overlay["in"]
    endpoints = {"endpoints": {"dear": echo, "cheap": echo}}
    await declare(ingress, "s", run=endpoints, lane={"reply_mbps": 1}, max_blocking=0.02)
    for name, price in (("dear", 2), ("cheap", 1)):
        terms = {"capacity_mbps": 50, "cost_per_mbps_hour": price}
        await ingress.api.request("PUT", f"/v1/leases/in/{name}", terms)
    await overlay.settled(strict=False)
    first = await open_lane(ingress, "s", ttl_s=600)
    reader, writer = await asyncio.open_connection(*split_address(first["address"]))

    async def echoes():
        writer.write(b"ping")
        return await reader.readexactly(4) == b"ping"

    async def state():
        leases, members = await ingress.api.get("/v1/leases"), await ingress.api.get("/v1/members")
        dear = next(x["capacity_mbps"] for x in leases if "dear" in x["between"])
        return dear, [member["name"] for member in members if member["standby"]]

    assert first["node"] == "dear" and await echoes()
    await overlay.start("cheap", cost={"per_hour": 5}, **plan)
    await eventually(state, lambda found: found == (1, []), within_s=60)
    assert await ingress.api.get("/v1/steering") == [{"service": "s", "paths": [["in", "cheap"]]}]
    assert (await open_lane(ingress, "s", ttl_s=600))["node"] == "cheap" and await echoes()

    writer.close()
    await eventually(state, lambda found: found == (0, ["dear"]), within_s=60)
    assert {lane["node"] for lane in await ingress.api.get("/v1/lanes")} == {"cheap"}

    await ingress.api.request("POST", "/v1/members/cheap/drain")
    assert (await open_lane(ingress, "s"))["node"] == "dear"


@pytest.mark.parametrize("lost", ["relay", "host"])
async def test_an_open_lane_that_needs_a_spare_lease_gets_a_plan_at_once(overlay, echo, lost):
    """Plans give up leases that no lane takes, and the next one may be long in coming."""
    overlay.emulate({"in": {"near": 5, "far": 20}, "end": {"near": 5, "far": 20}})
    roles = {"in": "edge", "near": "server", "far": "server", "end": "server"}
    plans = {name: {"every_s": 3600, "apply": "auto", "eligible": name == "in"} for name in roles}
    await overlay.start_all({x: {"role": role, "plan": plans[x]} for x, role in roles.items()})
    ingress, hosts = overlay["in"], ["end"] if lost == "relay" else ["near", "far"]
    run = {"endpoints": dict.fromkeys(hosts, echo)}
    await declare(ingress, "s", run=run, lane={"reply_mbps": 1}, resume_s=120)
    for name, mbps in (("near", 50), ("far", 0)):
        terms = {"capacity_mbps": mbps, "cost_per_mbps_hour": 1}
        await ingress.api.request("PUT", f"/v1/leases/in/{name}", terms)
    await overlay.settled(strict=False)
    lane = await open_lane(ingress, "s", ttl_s=600)
    reader, writer = await asyncio.open_connection(*split_address(lane["address"]))
    writer.write(b"ping")
    assert lane["path"][1] == "near" and await reader.readexactly(4) == b"ping"

    await overlay["near"].stop()
    shown = partial(ingress.api.get, f"/v1/lanes/{lane['id']}")
    await eventually(shown, lambda found: found["path"][1] == "far", within_s=60)
    if lost == "relay":
        writer.write(b"pong")
        assert await reader.readexactly(4) == b"pong"
    writer.close()
