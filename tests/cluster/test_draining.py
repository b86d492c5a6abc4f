"""A server that is unready or replaced keeps its connections and flows, and gets no new ones."""

import pytest

from overlane.hosting import admission
from overlane.lanes import udp_flows
from tests.hosting.peers import Named, client, who
from tests.hosting.rig import alive, server, soon
from tests.support import declare, eventually, free_port, open_lane

QUICK = {"every_s": 0.05, "failures": 2, "timeout_s": 20}


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setitem(admission.UNAVAILABLE_S, "tcp", 0)
    monkeypatch.setattr(udp_flows, "UNANSWERED_S", 0.3)


@pytest.fixture
async def pair(overlay):
    """A server for each of two hosts, in an overlay that also has an edge."""
    await overlay.start_all({"a": {}, "b": {}, "edge": {"role": "edge"}})
    for agent in overlay.agents.values():
        await eventually(lambda x=agent: x.api.get("/v1/links"), lambda links: len(links) == 6)
    async with Named("a") as a, Named("b") as b:
        yield {"a": a, "b": b}


def at(servers, **health):
    endpoints = {name: each.address for name, each in servers.items()}
    return {"endpoints": endpoints, "health": QUICK | health}


async def lands_on(agent, lane, node):
    await eventually(lambda: agent.api.get(f"/v1/lanes/{lane['id']}"), lambda x: x["node"] == node)


async def has_status(agent, node, status):
    await eventually(
        lambda: agent.api.get("/v1/services/s"), lambda s: s["instances"][node]["status"] == status
    )


@pytest.mark.parametrize(
    ("protocol", "fault", "ingress"),
    [("tcp", "listener", "a"), ("tcp", "503", "edge"), ("udp", "command", "edge")],
)
async def test_an_unready_endpoint_keeps_what_is_open(
    overlay, pair, tmp_path, protocol, fault, ingress
):
    agent, command = overlay[ingress], ["test", "!", "-e", f"{tmp_path}/{{port}}"]
    health = {"503": {"http": "/"}, "command": {"command": command}}.get(fault, {})
    await declare(agent, "s", run=at(pair, **health), protocol=protocol)
    busy, unused = await open_lane(agent, "s"), await open_lane(agent, "s")
    first, other = sorted(pair, key=busy["node"].__ne__)
    sick = tmp_path / str(pair[first].port)
    async with client(busy["address"], protocol) as say:
        assert await say() == [first]
        pair[first].status = 503
        sick.touch()
        if fault == "listener":
            pair[first].listener.close()
        await lands_on(agent, unused, other)
        assert (await open_lane(agent, "s"))["node"] == other
        await has_status(agent, first, "failed")
        await lands_on(agent, busy, other)
        assert await eventually(lambda: who(busy["address"], protocol)) == other
        assert await say() == [first]

        pair[first].status = 200
        sick.unlink()
        if fault == "listener":
            await pair[first].listen_again()
        await has_status(agent, first, "ready")
        assert await say() == [first]


async def test_a_flow_leaves_an_endpoint_that_is_gone(overlay, pair):
    edge = overlay["edge"]
    await declare(edge, "s", run=at(pair), protocol="udp")
    lane = await open_lane(edge, "s")
    first, other = sorted(pair, key=lane["node"].__ne__)
    async with client(lane["address"], "udp") as say, client(lane["address"], "udp") as silent:
        assert await say() == await silent() == [first]
        pair[first].udp.close()
        await eventually(lambda: say(wait_s=0.1), [other].__eq__)


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
async def test_an_endpoint_that_is_taken_off_the_list_is_drained(overlay, pair, protocol):
    edge = overlay["edge"]
    await declare(edge, "s", run=at({"a": pair["a"]}), protocol=protocol)
    lane = await open_lane(edge, "s")
    async with client(lane["address"], protocol) as say:
        assert await say() == ["a"]
        await declare(edge, "s", run=at({"b": pair["b"]}), protocol=protocol)
        await lands_on(edge, lane, "b")
        assert await eventually(lambda: who(lane["address"], protocol)) == "b"
        assert await say() == ["a"]


@pytest.mark.parametrize("drain_s", [None, 600])
async def test_a_flow_stays_on_a_draining_node_if_its_service_asks(overlay, pair, drain_s):
    edge = overlay["edge"]
    await declare(edge, "s", run=at(pair) | {"drain_s": drain_s}, protocol="udp")
    lane = await open_lane(edge, "s")
    first, other = sorted(pair, key=lane["node"].__ne__)
    async with client(lane["address"], "udp") as say:
        assert await say() == [first]
        await edge.api.request("POST", f"/v1/members/{first}/drain", {})
        await lands_on(edge, lane, other)
        assert await say() == [first if drain_s else other]
        await overlay[first].stop()
        await eventually(lambda: say(wait_s=0.1), [other].__eq__)


@pytest.mark.parametrize(
    ("fault", "fixed"), [("listener", False), ("listener", True), ("500", False), ("500", True)]
)
async def test_an_unhealthy_process_is_replaced_and_drained(overlay, tmp_path, fault, fixed):
    agent, sick = await overlay.start("solo"), tmp_path / "sick"
    run = server(SICK=sick) | {"health": QUICK | ({"http": "/"} if fault == "500" else {})}
    await declare(agent, "s", run=run | ({"port": free_port()} if fixed else {}))
    lane = await open_lane(agent, "s")
    async with client(lane["address"]) as say:
        _, old, _ = await say(b"close\n" if fault == "listener" else b"hi\n")
        if fault == "500":
            sick.touch()
            await eventually(
                lambda: agent.api.get("/v1/services/s"), lambda s: s["instances"]["solo"]["error"]
            )
            sick.unlink()
        if fault == "listener" or not fixed:  # or else the new one must wait for the port
            await eventually(
                lambda: agent.api.get("/v1/services/s/logs"),
                lambda logs: sum("healthy on" in x["text"] for x in logs["lines"]) == 2,
            )
        assert (await say())[1] == old
    async with client((await open_lane(agent, "s"))["address"]) as say:
        assert (await say())[1] != old
    await soon(lambda: not alive(int(old)))


@pytest.mark.parametrize("drain_s", [600, 0.2])
async def test_a_flow_stays_with_the_old_version_for_drain_s(overlay, drain_s):
    agent = await overlay.start("solo")
    await declare(agent, "s", run=server(UDP=1), protocol="udp")
    lane = await open_lane(agent, "s")
    async with client(lane["address"], "udp") as say:
        _, old, _ = await say()
        run = server(UDP=1, VERSION=2) | {"drain_s": drain_s}
        await declare(agent, "s", run=run, protocol="udp")
        await eventually(lambda: who(lane["address"], "udp"), "2".__eq__)
        if drain_s < 1:
            await eventually(lambda: say(wait_s=0.3), lambda words: words[:1] == ["2"])
        else:
            await open_lane(agent, "s", ttl_s=0.6)  # its expiry shows that sweeps have run
            await eventually(lambda: agent.api.get("/v1/lanes"), lambda lanes: len(lanes) == 1)
            assert (await say())[1] == old
            await agent.api.request("DELETE", f"/v1/lanes/{lane['id']}")
    await soon(lambda: not alive(int(old)))


async def test_one_service_cannot_take_every_flow(overlay, echo, monkeypatch):
    monkeypatch.setattr(udp_flows, "MAX_FLOWS", 4)
    agent = await overlay.start("solo")
    lanes = {}
    for name in ("greedy", "modest"):
        await declare(agent, name, run={"endpoints": {"solo": echo}}, protocol="udp")
        lanes[name] = (await open_lane(agent, name))["address"]
    await eventually(lambda: who(lanes["greedy"], "udp"), lambda answer: answer is None)
    await eventually(lambda: who(lanes["modest"], "udp"), within_s=10)
