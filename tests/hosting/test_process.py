import asyncio
import json
import os
import pwd
import subprocess

import psutil
import pytest

from overlane.errors import RefusedError
from overlane.hosting.drivers.process_registry import NAMESPACE, ProcessRegistry
from overlane.hosting.drivers.process_tree import ProcessTable
from overlane.model.run import ID_VARIABLE
from tests.hosting.rig import COMMAND, alive, ask, server, soon


async def test_a_process_gets_its_env_and_folder_and_none_of_the_agents(rig, tmp_path, monkeypatch):
    monkeypatch.setenv("OVERLANE_KEY", "secret")
    monkeypatch.setenv("CLOUD_PASSWORD", "secret")
    show = "import os, json; print(json.dumps([os.getcwd(), dict(os.environ)]))"
    command = ["sh", "-c", '"$1" -c "$0"; exec "$@"', show, *COMMAND]
    env = {"URL": "http://x:{port}", "DEBUG": True}
    run = {"command": command, "env": env, "workdir": str(tmp_path)}
    instance = await rig.start(run)
    folder, seen = json.loads((await soon(lambda: rig.printed))[0])
    port = instance.address.split(":")[1]
    assert folder == str(tmp_path)
    assert (seen["URL"], seen["PORT"], seen["DEBUG"]) == (f"http://x:{port}", port, "true")
    assert "secret" not in seen.values()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can start a process as another user")
async def test_a_process_runs_as_its_user_without_the_agents_groups(rig):
    command = ["sh", "-c", "echo $(id -u) $(id -G) $USER; sleep 60"]
    rig.instances.start(rig.declare({"command": command, "user": "nobody"}))
    nobody = pwd.getpwnam("nobody")
    assert await soon(lambda: rig.printed) == [f"{nobody.pw_uid} {nobody.pw_gid} nobody"]


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        ({"command": ["no-such-program"]}, "cannot run 'no-such-program': No such file"),
        ({"command": ["true"], "workdir": "/no/such"}, "cannot enter the workdir /no/such"),
        ({"command": ["true"], "user": "no-such-user"}, "there is no user 'no-such-user'"),
        ({"command": ["sh", "-c", "printf oops >&2; exit 7"]}, "status 7; its last output: oops"),
        ({"command": ["sh", "-c", "kill -9 $$"]}, "ended by signal 9"),
    ],
)
async def test_a_failed_start_gives_its_cause(rig, run, cause):
    with pytest.raises(RefusedError, match=cause):
        await rig.start(run)
    assert rig.report.status == "failed"
    assert cause in rig.report.error
    assert not any(rig.ledger.reserved)


async def test_a_port_that_another_program_uses_is_not_taken_for_the_backend(rig, echo):
    with pytest.raises(RefusedError, match="is in use"):
        await rig.start(server() | {"port": int(echo.split(":")[1])})


async def test_the_whole_group_is_stopped_even_if_it_ignores_the_signal(rig):
    script = 'trap "" TERM; sleep 60 & echo $!; exec "$@"'
    instance = await rig.start({"command": ["sh", "-c", script, "sh", *COMMAND], "stop_s": 0.1})
    pids = [int(rig.printed[0]), (await ask(instance.address))[1]]
    instance.end("enough")
    await soon(lambda: rig.stopped and not any(map(alive, pids)))


async def test_a_wrapper_is_signalled_before_what_it_waits_for(rig, tmp_path, monkeypatch):
    async def youngest_first(table, read=ProcessTable.read):
        return sorted(await read(table), key=lambda row: -row.process.pid)

    monkeypatch.setattr(ProcessTable, "read", youngest_first)  # as when the pids wrap around
    script = f'trap "echo >>{tmp_path}/traps; exit" TERM; "$@" & wait'
    instance = await rig.start({"command": ["sh", "-c", script, "sh"] * 20 + COMMAND})
    instance.end("enough")
    await soon(lambda: rig.stopped)
    assert (tmp_path / "traps").read_text() == "\n" * 20


@pytest.mark.parametrize("iterations", [0, 1, 3, 10, 300])
async def test_a_stop_at_any_point_of_a_start_leaves_nothing(rig, iterations):
    instance = rig.instances.start(rig.declare(server(GATE="/no/such")))
    for _ in range(iterations):
        await asyncio.sleep(0)
    instance.end("enough")
    with pytest.raises(RefusedError, match="enough"):
        await instance.ready()
    assert rig.stopped == [instance]
    assert rig.report is None


async def test_cancelled_tasks_still_stop_their_backends(rig):
    _, pid = await ask((await rig.start(server())).address)
    await rig.tasks.cancel()
    assert not alive(pid)


async def test_only_the_agents_own_leftovers_are_stopped(rig):
    def sleeper(**env):
        return subprocess.Popen(["sleep", "60"], env=os.environ | env, start_new_session=True)

    registry = ProcessRegistry(rig.store, rig.tasks)
    sleepers = ours, marked, reused, copied = (
        sleeper(),
        sleeper(**{ID_VARIABLE: "b"}),
        sleeper(),
        sleeper(),
    )
    try:
        for backend_id, pid in {"a": ours.pid, "b": None, "c": reused.pid, "d": copied.pid}.items():
            await registry.record(backend_id, rig.declare(server()), pid)
        entries = await rig.store.documents(NAMESPACE)
        entries["d"]["agent"] = list(entries["c"]["leader"])  # an agent that still runs
        entries["c"]["leader"][-1] -= 1  # an earlier process had this pid
        for backend_id, entry in entries.items():
            await rig.store.put(NAMESPACE, backend_id, entry)
        await soon(lambda: ID_VARIABLE in psutil.Process(marked.pid).environ())
        assert await registry.stop_leftovers() == 2
        assert [alive(x.pid) for x in sleepers] == [False, False, True, True]
    finally:
        for x in sleepers:
            x.kill()
            x.wait()


async def test_a_backend_that_prints_without_end_still_starts_and_stops(rig):
    instance = await rig.start({"command": ["sh", "-c", 'yes & exec "$@"', "sh", *COMMAND]})
    await soon(lambda: rig.printed.count("y") > 900)
    assert (await ask(instance.address))[0] == "1"
