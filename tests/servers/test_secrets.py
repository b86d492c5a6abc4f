"""Secrets in an overlay: who is a candidate, and where a value never shows."""

import pytest

from overlane.errors import RefusedError
from tests.hosting.rig import ask, server
from tests.servers.rollouts import QUICK, reaches, visit, write_catalog
from tests.support import declare, eventually, open_lane, overlane

RUN = server() | {"secrets": {"VERSION": "password"}}


async def reasons(agent, name="s"):
    body = {"services": [{"name": name, "run": RUN}]}
    (change,) = await agent.api.request("POST", "/v1/catalog", body, dry_run=True)
    return change["reasons"]


async def test_a_node_hosts_once_it_has_the_file_and_keeps_running_without(processes, tmp_path):
    folder = tmp_path / "secrets"
    a = await processes.start("a", drivers=["process"])
    b = await processes.start("b", drivers=["process"], secrets_dir=str(folder))
    await processes.settled()
    lacking = {
        "a": "it lacks the secret password: its config has no secrets_dir",
        "b": "it lacks the secret password: its secrets_dir has no such file",
    }
    assert await reasons(a) == lacking
    await declare(a, "s", run=RUN, min_instances=1, instance={"max_lanes": 2})
    with pytest.raises(RefusedError) as refusal:
        await open_lane(a, "s")
    assert refusal.value.reasons == lacking
    assert "lacks the secret password" in str(await a.api.get("/v1/doctor"))

    folder.mkdir()
    (folder / "password").write_text("hunter2\n")
    await eventually(lambda: a.api.get("/v1/services/s"), lambda s: "b" in s["instances"])
    lane = await open_lane(a, "s")
    value, pid = await ask(lane["address"])
    assert (lane["node"], value) == ("b", "hunter2")

    (folder / "password").unlink()
    await eventually(lambda: reasons(a, "other"), lacking.__eq__)
    assert (await ask((await open_lane(a, "s"))["address"]))[1] == pid
    with pytest.raises(RefusedError) as refusal:  # a third lane needs another server
        await open_lane(a, "s")
    assert refusal.value.reasons == lacking
    assert (await ask(lane["address"]))[1] == pid

    shown = [await a.api.get(f"/v1/{x}") for x in ("services", "members", "services/s/logs")]
    assert "version (hidden)" in str(shown)
    assert "hunter2" not in str(shown)
    await b.stop()
    files = [path for agent in (a, b) for path in agent.folder.rglob("*") if path.is_file()]
    assert "logs.db" in {path.name for path in files}
    assert not [path for path in files if b"hunter2" in path.read_bytes()]


async def test_a_file_counts_at_once_and_apply_says_that_it_is_missing(overlay, tmp_path):
    (folder := tmp_path / "secrets").mkdir()
    await overlay.start_all({"in": {"role": "edge"}, "host": {"secrets_dir": str(folder)}})
    await overlay.settled()
    applied = await overlane("apply", write_catalog(tmp_path, run=RUN), agent=overlay["in"])
    assert "host" in applied.err and "it lacks the secret password" in applied.err
    for name in "abc":
        await declare(overlay["in"], name, run=server() | {"secrets": {"VERSION": name}})
        (folder / name).write_text(f"secret-{name}")
        assert (await ask((await open_lane(overlay["in"], name))["address"]))[0] == f"secret-{name}"


async def test_a_change_that_names_a_missing_secret_waits_while_the_old_version_serves(
    overlay, tmp_path
):
    (folder := tmp_path / "secrets").mkdir()
    agent = await overlay.start("a", drivers=["process"], secrets_dir=str(folder))
    await declare(agent, "s", run=server(VERSION=1), rollout=QUICK)
    await reaches(agent, "done")
    assert await visit(agent) == "1"
    await declare(agent, "s", run=RUN, rollout=QUICK)
    await eventually(
        lambda: agent.api.get("/v1/services/s"), lambda s: "lacks the secret" in str(s["progress"])
    )
    assert await visit(agent) == "1"
    (folder / "password").write_text("hunter2")
    await eventually(lambda: visit(agent), "hunter2".__eq__)
