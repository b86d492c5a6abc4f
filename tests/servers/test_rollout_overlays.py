"""Rollouts in locked overlays, beside release 1.0, and among many nodes and services."""

import asyncio
import sqlite3
from contextlib import closing

import aiohttp
import pytest

from overlane.errors import NotFoundError
from overlane.mesh.authority import Authority
from overlane.policy.selection import rendezvous_rank
from overlane_protocol import revisions
from overlane_protocol.trust import signed_catalog
from tests.cluster.locked import last_words, start_unlocked, status_of
from tests.hosting.rig import server
from tests.large_overlay import large_overlay
from tests.release import RELEASE_1_0, python_path_of
from tests.servers.rollouts import FAILS, QUICK, printed, reaches, running, served, visit
from tests.support import declare, eventually

FIRST, SECOND, THIRD = sorted("abc", key=lambda node: rendezvous_rank("s", node))


async def three_hosts(overlay):
    """Returns the operator's agent, which hosts nothing."""
    op = await start_unlocked(overlay, FIRST, SECOND, THIRD)
    await op.api.request("POST", "/v1/members/op/drain")
    await declare(op, "s", run=server(VERSION=1), min_instances=3)
    await served(op, dict.fromkeys("abc", "1"))
    return op


async def test_outcomes_outlast_a_lock_and_members_write_them_after_it(overlay):
    op = await three_hosts(overlay)
    await declare(op, "s", run=FAILS, min_instances=3)
    await reaches(op, "failed")
    await op.api.request("POST", "/v1/lock")
    assert list((await reaches(overlay[THIRD], "failed"))["errors"]) == [FIRST]
    assert await printed(op, "bad flag") == {FIRST: 1}
    async with aiohttp.request("GET", f"{op.api.url}/metrics") as answer:
        assert 'overlane_rollout_failed{service="s"} 1' in await answer.text()
    assert (await status_of(overlay[FIRST], "POST", "/v1/services/s/rollback"))[0] == 403
    await declare(op, "s", run=server(VERSION=2), min_instances=3, rollout=QUICK)
    await reaches(op, "done", ready=3)
    await overlay[THIRD].stop()
    await overlay[THIRD].start()
    assert not (await overlay[THIRD].api.get("/v1/services/s"))["progress"]["last_good"]
    await op.api.request("DELETE", "/v1/services/s")
    with pytest.raises(NotFoundError):
        await op.api.get("/v1/services/s")


@pytest.mark.parametrize("outcome", ["failed", "done"])
async def test_an_outcome_that_turns_void_is_found_again(overlay, monkeypatch, outcome):
    """As when the agent that revokes its writer has not seen it, and so does not sign it anew."""
    monkeypatch.setattr(Authority, "_written_by", lambda *_: lambda entry: False)
    monkeypatch.setattr(signed_catalog, "VOID_KEPT_S", 0.2)
    op = await three_hosts(overlay)
    await op.api.request("POST", "/v1/lock")
    run = FAILS if outcome == "failed" else server(VERSION=2)
    await declare(op, "s", run=run, min_instances=3, rollout=QUICK)
    await reaches(op, outcome)
    await op.api.request("DELETE", f"/v1/members/{FIRST}")
    await last_words(overlay[FIRST])

    async def writers():
        """The new outcome may reach `op` before it drops the old, and then makes no event."""
        with closing(sqlite3.connect(op.folder / "data/overlane.db")) as store:
            query = "SELECT writer FROM catalog WHERE key IN ('passed/s', 'failed/s')"
            return {writer for (writer,) in store.execute(query)}

    await eventually(writers, lambda found: found and found <= {SECOND, THIRD})
    await reaches(op, outcome)
    assert await running(op) == dict.fromkeys((SECOND, THIRD), "1" if run is FAILS else "2")
    assert await printed(op, "bad flag") == ({SECOND: 1} if run is FAILS else {})
    assert await printed(op, "version 1") == {SECOND: 1, THIRD: 1}


async def test_beside_release_1_0(overlay, processes, monkeypatch):
    new = await overlay.start(SECOND)
    monkeypatch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
    processes.folder = processes.folder / "1.0"
    old = await processes.start(FIRST, key=overlay.key, join=[new.address])
    await declare(old, "s", run=server(VERSION=1), min_instances=2)
    await eventually(lambda: new.api.get("/v1/services"))
    await served(new, {FIRST: "1", SECOND: "1"})
    await declare(new, "s", run=FAILS, min_instances=2)
    assert list((await reaches(new, "failed"))["errors"]) == [SECOND]
    await eventually(lambda: printed(new, "bad flag"), lambda found: FIRST in found)
    assert await visit(old) == await visit(new) == "1"
    await declare(new, "s", run=server(VERSION=2), min_instances=2, rollout=QUICK)
    await reaches(new, "done")
    await served(new, {FIRST: "2", SECOND: "2"})
    await declare(old, "s", run=server(VERSION=3), min_instances=2)
    await served(new, {FIRST: "3", SECOND: "3"})
    assert (await status_of(new, "POST", "/v1/services/s/rollback"))[0] == 409


async def test_changed_services_with_no_instance_cost_no_sweep(tmp_path):
    async with large_overlay(tmp_path) as overlay:
        await overlay.add_nodes(100, revision=revisions.LATEST)
        for port in 1, 2:
            run = {"endpoints": {"me": f"127.0.0.1:{port}"}}
            services = [{"name": f"s{number}", "run": run} for number in range(5000)]
            await overlay.api.request("POST", "/v1/catalog", {"services": services})
        listed = await overlay.api.get("/v1/services")
        assert [service["progress"]["state"] for service in listed] == ["waiting"] * 5000
        steps = overlay.base.tasks._series[0.25]
        (step,) = (x for x in steps if getattr(x, "__qualname__", "") == "RolloutController.step")
        await eventually(lambda: asyncio.sleep(0, not step.__self__._due))
        assert step() is None
        assert not overlay.hosting.instances.running
