"""Locking an overlay of whole agents, and what works in it afterwards."""

import asyncio
import json
import shutil
from pathlib import Path

import pytest

from overlane.errors import OverlaneError, RefusedError
from overlane.mesh import locker
from overlane.mesh.locker import Locker
from overlane.state.store import FILE_NAME
from overlane_protocol.trust.signing import parse_operator_key
from tests.cluster.locked import (
    alive,
    all_see,
    echoing,
    is_locked,
    names_of_services,
    start_locked,
    start_unlocked,
    status_of,
)
from tests.cluster.test_plan import offer
from tests.release import RELEASE_1_0, python_path_of
from tests.support import datagram_echo, declare, eventually, member, open_lane, overlane

RUN = {"command": ["x"]}
SERVICE = {"run": RUN}


async def test_a_lock_breaks_no_stream_and_then_the_cluster_key_admits_nobody(processes, echo):
    overlay = processes
    overlay.emulate({"op": {"relay": 10, "gone": 2}, "relay": {"host": 10}})
    op = await start_unlocked(overlay, "host", relay="relay")
    gone = await overlay.start("gone")
    await eventually(lambda: member(op, "gone"))
    await gone.stop()
    await declare(op, "tcp", run={"endpoints": {"host": echo}})
    await declare(overlay["host"], "udp", run={"endpoints": {"host": echo}}, protocol="udp")
    await eventually(lambda: names_of_services(op), lambda names: len(names) == 2)
    tcp, udp = await open_lane(op, "tcp"), await open_lane(op, "udp")
    assert tcp["path"] == udp["path"] == ["op", "relay", "host"]

    async with echoing(tcp["address"]):
        shown = await overlane("lock", "--dry-run", agent=op)
        assert not await is_locked(op)
        done = await overlane("lock", agent=op)
        assert done.status == 0 and done.out.startswith(shown.out), done
        assert "Absent, and in need of an invite: gone." in done.out
        trusted = await overlay["host"].api.get("/v1/lock")
        assert [(m["name"], m["role"], m["plans"]) for m in trusted["members"]] == [
            ("host", "server", True),
            ("op", "server", True),
            ("relay", "relay", False),
        ]
        assert all(m["fingerprint"] in done.out for m in trusted["members"])

        assert not any("dropped messages" in agent.log for agent in overlay.agents.values())
        await gone.start()
        await eventually(
            lambda: gone.api.get("/v1/status"), lambda x: "invite gone" in (x["not_ready"] or "")
        )
        assert await alive(gone) == {"gone"}
        await all_see(overlay, "op", "relay", "host")
        for size in (1, 1200, 20_000):
            assert await datagram_echo(udp["address"], b"x" * size) == b"x" * size
    assert (await overlane("lock", agent=op)).status == 0

    secret = Path(op.config["operator_key_file"]).read_text()
    for agent in overlay.agents.values():
        for file in (path for path in agent.folder.rglob("*") if path.is_file()):
            assert secret.encode() not in (content := file.read_bytes())
            assert parse_operator_key(secret).secret not in content


async def test_only_an_operators_agent_writes_and_the_others_say_where_to_go(overlay, tmp_path):
    op = await start_unlocked(overlay, "b", edge="edge")
    b, edge = overlay["b"], overlay["edge"]
    assert (await status_of(b, "POST", "/v1/lock"))[0] == 403
    assert (await status_of(op, "POST", "/v1/invites", {"name": "c"}))[0] == 409
    await op.api.request("POST", "/v1/lock")
    await declare(op, "s", run=RUN)
    await eventually(lambda: names_of_services(b))
    for request in [
        ("POST", "/v1/lock"),
        ("POST", "/v1/invites", {"name": "c"}),
        ("DELETE", "/v1/members/edge"),
        ("PUT", "/v1/services/t", {"run": RUN}),
        ("DELETE", "/v1/services/s"),
        ("POST", "/v1/catalog", {"services": [{"name": "s", "run": RUN}]}),
        ("PUT", "/v1/leases/b/op", {"capacity_mbps": 1}),
        ("POST", "/v1/members/edge/drain"),
        ("POST", "/v1/operators", {"key": "k"}),
    ]:
        status, error = await status_of(b, *request)
        assert status == 403 and "Ask op" in error, request
    (tmp_path / "c.json").write_text(json.dumps({"services": [{"name": "t", "run": RUN}]}))
    assert (await overlane("apply", tmp_path / "c.json", "--dry-run", agent=b)).status == 0
    refused = await overlane("apply", tmp_path / "c.json", agent=b)
    assert refused.status == 1 and "Ask op" in refused.err
    with pytest.raises(RefusedError, match="locked"):
        await op.api.request("POST", "/v1/keys", {"step": "install", "key": overlay.key})

    await edge.api.request("POST", "/v1/members/edge/drain")
    await op.api.request("POST", "/v1/members/b/drain")
    await eventually(lambda: member(op, "edge"), lambda m: m["draining"])
    await eventually(lambda: member(b, "b"), lambda m: m["draining"])
    await op.api.request("DELETE", "/v1/members/edge/drain")
    await eventually(lambda: member(edge, "edge"), lambda m: not m["draining"])
    keys = [x for x in (await b.api.get("/v1/doctor"))["findings"] if x["check"] == "keys"]
    assert [finding["level"] for finding in keys] == ["ok"]


async def test_a_lock_is_refused_beside_an_older_release(processes, tmp_path, monkeypatch):
    op = await start_unlocked(processes)
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, tmp_path / "release"))
        await processes.start("old")
    await processes.settled()
    refused = await overlane("lock", agent=op)
    assert refused.status == 1 and "old: it runs an older release" in refused.err
    assert not await is_locked(op)


async def test_a_lock_holds_only_whom_the_operator_confirmed(overlay):
    op = await start_unlocked(overlay)
    found = await op.api.request("POST", "/v1/lock", dry_run=True)
    await overlay.start("late")
    await overlay.settled()
    with pytest.raises(RefusedError) as refusal:
        confirmed = {each["name"]: each["fingerprint"] for each in found["members"]}
        await op.api.request("POST", "/v1/lock", {"members": confirmed})
    assert list(refusal.value.reasons) == ["late"] and not await is_locked(op)


async def test_a_write_during_a_lock_is_not_acknowledged_and_then_lost(overlay, monkeypatch):
    op, begin, writes = await start_unlocked(overlay, "b"), Locker._begin, []

    async def write_meanwhile(*given):
        entries = await begin(*given)
        writes.append(
            asyncio.create_task(status_of(overlay["b"], "PUT", "/v1/services/s", SERVICE))
        )
        await asyncio.wait(writes, timeout=0.5)  # it must not end, so there is nothing to wait for
        return entries

    monkeypatch.setattr(Locker, "_begin", write_meanwhile)
    await op.api.request("POST", "/v1/lock")
    assert (await writes[0])[0] == 403


async def test_two_operators_keys_cannot_lock_at_once(overlay, monkeypatch):
    monkeypatch.setattr(locker, "AGREE_WITHIN_S", 1)
    op = await start_unlocked(overlay, "b")
    await overlay.start("rival", operator_key_file=overlay.new_operator_key("rival"))
    await overlay.settled()
    tries = (status_of(agent, "POST", "/v1/lock") for agent in (op, overlay["rival"]))
    statuses = [status for status, _ in await asyncio.gather(*tries)]
    trusted = [(await agent.api.get("/v1/lock"))["operators"] for agent in overlay.agents.values()]
    assert 409 in statuses and trusted[0] == trusted[1] == trusted[2]


async def test_a_lock_that_crashed_before_anyone_heard_is_repeated(overlay, monkeypatch):
    op = await start_unlocked(overlay, "b", "c")
    await declare(op, "s", run=RUN)

    async def store_and_crash(self, signer, certificates):
        await self._catalog._store.put_entries(await begin(self, signer, certificates))
        raise OverlaneError("crashed")

    begin = Locker._begin
    with monkeypatch.context() as patch, pytest.raises(OverlaneError, match="crashed"):
        patch.setattr(Locker, "_begin", store_and_crash)
        await op.api.request("POST", "/v1/lock")
    await op.stop()
    assert not await is_locked(overlay["b"])
    await op.start()  # at another port
    await all_see(overlay, "op", "b", "c")
    assert (await op.api.request("POST", "/v1/lock"))["absent"] == []
    for agent in overlay.agents.values():
        assert await is_locked(agent) and await names_of_services(agent) == ["s"]


async def test_a_lock_is_not_finished_by_an_agent_that_lacks_services(overlay, monkeypatch):
    op = await start_unlocked(overlay, "b")
    await declare(op, "s", run=RUN)

    async def nothing(*_):
        return []

    with monkeypatch.context() as patch:  # as if it had lost its store half way
        patch.setattr(Locker, "_sign_unsigned", nothing)
        with pytest.raises(RefusedError, match="unfinished") as refusal:
            await op.api.request("POST", "/v1/lock")
    assert refusal.value.reasons["b"] == "it has 1 entries that are not signed"
    assert (await op.api.request("POST", "/v1/lock"))["unconfirmed"] == []
    assert await names_of_services(overlay["b"]) == ["s"]


async def test_no_restart_undoes_a_lock(overlay, tmp_path):
    op = await start_unlocked(overlay, "b")
    b, store = overlay["b"], overlay["b"].folder / "data" / FILE_NAME
    await declare(b, "deleted", run=RUN)
    shutil.copy(store, tmp_path / "backup")
    await b.api.request("DELETE", "/v1/services/deleted")
    await declare(b, "s", run=RUN)
    await op.api.request("POST", "/v1/lock")
    for damage in (lambda: None, store.unlink, lambda: shutil.copy(tmp_path / "backup", store)):
        await b.stop()
        damage()
        await b.start()
        assert await is_locked(b) and "deleted" not in await names_of_services(b)
        await eventually(lambda: names_of_services(b), lambda names: names == ["s"])
    assert await names_of_services(op) == ["s"]
    assert (b.folder / "data" / "identity").stat().st_mode & 0o777 == 0o600


async def test_a_server_plans_with_no_operators_key(overlay, echo):
    op = await start_locked(overlay, "b", a="edge")
    a, b = overlay["a"], overlay["b"]
    await declare(
        op, "s", run={"endpoints": {"b": echo}}, lane={"reply_mbps": 1}, max_blocking=0.02
    )
    for other in ("b", "op"):
        lease = {"capacity_mbps": 3 * (other == "b"), "cost_per_mbps_hour": 0.1, "max_mbps": 5}
        await op.api.request("PUT", f"/v1/leases/a/{other}", lease)
    for agent in a, b:
        await eventually(lambda x=agent: x.api.get("/v1/leases"), lambda found: len(found) == 2)
    await op.stop()
    await all_see(overlay, "a", "b")
    assert len(await offer(a, "s", 12)) == 3
    plan = await a.api.request("POST", "/v1/plan")
    applied = await a.api.request("POST", "/v1/plan/apply")
    assert plan["planner"] == "b" and {x["status"] for x in applied["actions"]} == {"done"}
    assert (await a.api.get("/v1/leases/a/b"))["capacity_mbps"] == 5
    assert len(await offer(a, "s", 12)) == 2
