"""One agent of a locked overlay is made to misbehave, with all that its own keys allow."""

import asyncio
import json
import sqlite3
from contextlib import closing

import pytest

from overlane.errors import OverlaneError, RefusedError, UnreachableError
from overlane.lanes.tcp_host import TcpHost
from overlane.model.adjustment import Adjustment
from overlane.model.catalog import STANDBY
from overlane.model.records import InstanceReport, Profile, Usage
from overlane.node import agent as agent_module
from overlane.planner.launcher import NO_PROBLEMS
from overlane.planner.plans import Announcement
from overlane.state.store import FILE_NAME
from overlane.transport.certificates import Tls
from overlane_protocol import calls, codec
from overlane_protocol.calls.lanes import Release
from overlane_protocol.calls.plans import PackedPlan
from overlane_protocol.envelope import Purpose
from overlane_protocol.frames import ChannelHeader, Kind
from overlane_protocol.udp_fragments import Fragmenter
from tests.cluster.locked import echoing, last_words, start_locked
from tests.support import datagram_echo, declare, eventually, exchange, member, open_lane

SECRET = b"the text that no relay may see"


@pytest.fixture
def meshes(monkeypatch):
    """The insides of each agent, by name."""
    found, wire_mesh = {}, agent_module.wire_mesh

    async def keep(base):
        found[base.config.name] = await wire_mesh(base)
        return found[base.config.name]

    monkeypatch.setattr(agent_module, "wire_mesh", keep)
    return found


async def rejected(mesh, reason):
    async def count():
        return mesh.gossip.rejected[reason]

    await eventually(count)


async def relayed_lanes(overlay, echo):
    overlay.emulate({"op": {"thief": 4}, "thief": {"host": 4}})
    op = await start_locked(overlay, "host", thief="relay")
    for protocol in ("tcp", "udp"):
        await declare(op, protocol, run={"endpoints": {"host": echo}}, protocol=protocol)
    return [await open_lane(op, protocol, ttl_s=600) for protocol in ("tcp", "udp")]


async def test_a_relay_can_neither_read_nor_write_a_udp_lane(overlay, echo, meshes):
    _, lane = await relayed_lanes(overlay, echo)
    thief, seen = meshes["thief"].sealed_udp, []
    send = thief.send
    thief.send = lambda peer, purpose, body: (
        seen.append((purpose, body)) or send(peer, purpose, body)
    )
    for data in SECRET, SECRET * 300:
        assert await datagram_echo(lane["address"], data) == data
    fragments = [body for purpose, body in seen if purpose is Purpose.FLOW]
    assert len(fragments) > 10 and not any(SECRET in body for _, body in seen)

    (plain,) = Fragmenter(True, fragments[0][1:9]).split(1, b"from the relay")
    send("host", Purpose.FLOW, plain)
    await rejected(meshes["host"], "unauthorised")
    renumbered = fragments[0][:13] + (999).to_bytes(4) + fragments[0][17:]
    send("host", Purpose.FLOW, renumbered)
    await rejected(meshes["host"], "forged")


async def test_a_relay_cannot_end_a_channel_as_the_host(overlay, echo, meshes):
    """It answers the channels that it should pass on, with a certificate in the host's name."""
    await relayed_lanes(overlay, echo)
    thief, op, frames = meshes["thief"], meshes["op"], []
    thief.gossip.keychain.name = "host"
    thief.tcp_port._tls = Tls(thief.gossip.credentials)
    thief.tcp_port._dispatch = lambda channel, frame: frames.append(frame)

    async def answer(sock, header, before, after):
        thief.tcp_port._add_channel(header, dialled=False).attach(sock)

    thief.tcp_port._relay = answer
    channel = op.tcp_port.dial(("op", "thief", "host"), "tcp")
    channel.send(Kind.DATA, 1, 0, SECRET)
    with pytest.raises(UnreachableError, match="the far end is not host"):
        await channel.handshake()
    assert not [frame for frame in frames if frame.kind == Kind.DATA]


async def test_a_relay_cannot_dial_as_the_ingress_or_take_its_lanes(
    overlay, echo, meshes, monkeypatch
):
    opened, open_stream = [], TcpHost._open
    monkeypatch.setattr(TcpHost, "_open", lambda *x: opened.append(x[2].id) or open_stream(*x))
    await relayed_lanes(overlay, echo)
    thief, grants = meshes["thief"], []
    call, handler = thief.rpc._handlers["reserve"]
    thief.rpc._handlers["reserve"] = call, lambda *x: grants.append(x[1]) or handler(*x)
    lane = await open_lane(overlay["op"], "tcp")
    (request,) = grants
    assert request.key is None

    async with echoing(lane["address"]):
        own = {"version": 99, "key": bytes(32)}
        for change in own, own | {"path": ("thief", "host")}:
            with pytest.raises(RefusedError):
                await thief.rpc.call("host", calls.RESERVE, request.model_copy(update=change))
        backup = own | {"id": "00" * 8, "lane": request.id, "backup_for": request.id}
        with pytest.raises(RefusedError, match="another ingress"):
            backup["path"] = "thief", "host"
            await thief.rpc.call("host", calls.RESERVE, request.model_copy(update=backup))
        await thief.rpc.call("host", calls.RELEASE, Release(request.id, 99, False))

        await eventually(lambda: asyncio.sleep(0, opened))
        answers, channel = [], thief.tcp_port.dial(("thief", "host"), "tcp")
        channel._on_frame = lambda channel, frame: answers.append(frame.kind)
        for kind in Kind.OPEN, Kind.MOVE:
            channel.send(kind, opened[0], 7, request.id.encode())
        await eventually(lambda: asyncio.sleep(0, answers), lambda x: x.count(Kind.RESET) == 2)
        assert Kind.DATA not in answers

        thief.gossip.keychain.name = "op"
        thief.tcp_port._tls = Tls(thief.gossip.credentials)
        for path in ("op", "host"), ("op", "thief", "host"):
            channel = thief.tcp_port._add_channel(ChannelHeader(path, "", 1), dialled=True)
            channel.neighbour = "host"
            await thief.tcp_port._connect(channel)
            with pytest.raises(UnreachableError):
                await thief.rpc.call_on(channel, calls.PING, None, 20)
    assert await exchange(lane["address"], b"still") == b"still"


async def test_an_edge_cannot_take_another_role_or_plan(overlay, echo, meshes):
    op = await start_locked(overlay, a="edge")
    thief = meshes["a"]
    await declare(op, "s", run={"endpoints": {"a": echo}})
    forged = {"serial": 99, "id": "forged", "revision": 0, "actions": []}
    thief.rpc.serve(calls.GET_PLAN, lambda *_: PackedPlan(json.dumps(forged), NO_PROBLEMS))
    thief.gossip_loop.publish("plan", Announcement(serial=99, id="forged"))
    thief.gossip_loop.publish("usage", Usage(instances={"s": InstanceReport(status="ready")}))
    thief.gossip_loop.publish("profile", Profile(role="server", plans=True, version="forged"))
    seen = await eventually(lambda: member(op, "a"), lambda m: m["version"] == "forged")
    assert (seen["role"], seen["instances"]) == ("edge", {})
    with pytest.raises(RefusedError):
        await open_lane(op, "s")
    with pytest.raises(OverlaneError, match="no plan yet"):
        await op.api.get("/v1/plan")
    with pytest.raises(RefusedError, match="no right to plan"):
        await thief.rpc.call("op", calls.PRESTART, {"service": "s"})
    with pytest.raises(RefusedError, match="no right to plan"):
        await thief.rpc.call("op", calls.STEER, {"service": "s", "paths": [["op", "a"]]})


async def test_a_server_plans_only_within_what_the_operator_wrote(overlay, meshes):
    op = await start_locked(overlay, "thief", "drained")
    catalog, path = meshes["thief"].catalog, "/v1/leases/op/thief"
    await op.api.request("POST", "/v1/members/drained/drain")
    await op.api.request("PUT", path, {"capacity_mbps": 10, "max_mbps": 50, "step_mbps": 5})
    await eventually(lambda: overlay["thief"].api.get("/v1/leases"))
    await eventually(lambda: member(overlay["thief"], "drained"), lambda m: m["draining"])
    await catalog.adjust("node/drained", None)
    await catalog.adjust("node/op", STANDBY)
    of_ms = catalog.stamp_ms("lease/op/thief")
    await catalog.write({"plan/lease/op/thief": Adjustment(of_ms=of_ms, capacity_mbps=1e6)})
    await eventually(lambda: op.api.get(path), lambda x: x["capacity_mbps"] == 50)
    await eventually(lambda: member(op, "op"), lambda m: m["standby"])
    assert (await member(op, "drained"))["draining"]

    await op.api.request("DELETE", "/v1/members/op/drain")
    await op.api.request("DELETE", "/v1/members/thief")
    assert not (await member(op, "op"))["standby"]
    assert "revoked" in await last_words(overlay["thief"])
    await op.stop()
    await op.start()
    assert (await op.api.get(path))["capacity_mbps"] == 50
    assert (await op.api.request("PUT", path, {"capacity_mbps": 7}))["capacity_mbps"] == 7


async def test_a_changed_store_changes_nothing(overlay):
    op = await start_locked(overlay, "thief")
    thief = overlay["thief"]
    await declare(op, "s", run={"command": ["good"]})
    await eventually(lambda: thief.api.get("/v1/services"))
    await thief.stop()
    with closing(sqlite3.connect(thief.folder / "data" / FILE_NAME)) as db, db:
        evil = codec.pack({"name": "s", "run": {"command": ["evil"]}})
        db.execute(
            "UPDATE catalog SET payload = ?, stamp_ms = 2e12 WHERE key = 'service/s'", [evil]
        )
        db.execute("INSERT INTO catalog VALUES ('service/t', 2e12, 'op', ?, x'')", [evil])
    await thief.start()
    for agent in thief, op:
        found = await eventually(lambda agent=agent: agent.api.get("/v1/services"))
        assert [service["run"]["command"] for service in found] == [["good"]]
