import os
import signal

import pytest

from overlane.errors import RefusedError
from overlane.hosting import backoff
from tests.hosting.rig import alive, ask, server, soon
from tests.support import free_port

FAILS = {"command": ["sh", "-c", "echo bad flag; exit 2"]}


async def kill(instance):
    """Kills the backend, and returns the version of the one that takes its place."""
    address = instance.address
    os.kill((await ask(address))[1], signal.SIGKILL)
    await soon(lambda: instance.address != address)
    await instance.ready()
    return (await ask(instance.address))[0]


def test_the_back_off_grows_to_a_limit():
    back_offs_s = [backoff.back_off_s(count) for count in (1, 2, 3, 4, 5, 6, 10_000)]
    assert back_offs_s == [0, 0.5, 2, 8, 32, 60, 60]


async def test_a_crashed_backend_is_restarted_until_it_keeps_failing(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(backoff, "back_off_s", lambda count: 0.01 if count < 4 else 100)
    instance = await rig.start(server(BROKEN=tmp_path / "broken"))
    assert await kill(instance) == "1"
    assert not rig.stopped
    assert rig.ledger.reserved.memory_mib == 100
    (tmp_path / "broken").touch()
    with pytest.raises(RefusedError, match="the disk is on fire"):
        await kill(instance)
    assert rig.stopped == [instance]
    assert rig.printed.count("version 1") == 4
    assert rig.report.status == "failed"
    assert "the disk is on fire" in rig.instances.why_not_start(rig.services["s"])
    assert rig.instances.why_not_start(rig.declare(server(BROKEN=tmp_path / "broken"), priority=9))
    assert rig.instances.why_not_start(rig.declare(server())) is None
    await soon(lambda: rig.report is None)


async def test_a_failure_is_forgotten_in_time(rig, monkeypatch):
    with pytest.raises(RefusedError):
        await rig.start(FAILS)
    assert rig.report.status == "failed"
    monkeypatch.setattr(backoff, "FAILURE_TTL_S", 0)
    await soon(lambda: rig.report is None)


async def test_the_old_backend_goes_after_the_new_is_healthy_and_its_connections_end(rig, tmp_path):
    instance = await rig.start(server())
    connection = instance.connect()
    old = connection.address
    rig.declare(server(VERSION=2, GATE=tmp_path / "gate"))
    await soon(lambda: "version 2" in rig.printed)
    assert (instance.address, rig.ledger.reserved.memory_mib) == (old, 200)
    (tmp_path / "gate").touch()
    await soon(lambda: instance.address != old)
    assert (await ask(instance.address))[0] == "2"
    version, pid = await ask(old)
    assert version == "1"
    connection.end()
    await soon(lambda: not alive(pid) and rig.ledger.reserved.memory_mib == 100)
    assert not rig.stopped


async def test_a_connection_keeps_the_old_backend_only_until_the_deadline(rig):
    instance = await rig.start(server())
    _, pid = await ask(instance.connect().address)
    rig.declare(server(VERSION=2) | {"drain_s": 0.1})
    await soon(lambda: not alive(pid))
    assert (await ask(instance.address))[0] == "2"


async def test_the_old_version_serves_and_restarts_while_the_new_one_fails(rig):
    instance = await rig.start(server())
    rig.declare(FAILS)
    await soon(lambda: rig.printed.count("bad flag") >= 2 and rig.report.error)
    assert rig.report.status == "ready"
    assert rig.report.error.endswith("status 2; its last output: bad flag")
    assert rig.instances.why_not_start(rig.services["s"]) is None
    assert await kill(instance) == "1"
    rig.declare(server())
    await soon(lambda: rig.report.error is None)
    assert not rig.stopped


@pytest.mark.parametrize("lack", ["memory_mib", "port"])
async def test_without_room_for_both_the_old_backend_stops_first(rig, lack):
    terms = {"instance": {"memory_mib": 600 if lack == "memory_mib" else 1}}
    fixed = {"port": free_port()} if lack == "port" else {}
    instance = await rig.start(server() | fixed, **terms)
    connection = instance.connect()
    rig.declare(server(VERSION=2) | fixed, **terms)
    assert lack in await soon(lambda: rig.report.error)
    assert any("no room" in event["message"] for event in rig.events.recent)
    assert (await ask(connection.address))[0] == "1"
    connection.end()
    await soon(lambda: "version 2" in rig.printed)
    await instance.ready()
    assert (await ask(instance.address))[0] == "2"
    assert rig.report.error is None

    rig.declare(FAILS | fixed, **terms)
    await soon(lambda: "bad flag" in rig.printed)
    await instance.ready()
    assert (await ask(instance.address))[0] == "2"
    assert "bad flag" in rig.report.error
    assert not rig.stopped


async def test_a_change_that_could_never_fit_leaves_the_old_backend(rig):
    instance = await rig.start(server())
    before = await ask(instance.address)
    rig.declare(server(), instance={"memory_mib": 5000})
    assert "does not fit: not enough memory_mib" in await soon(lambda: rig.report.error)
    assert await ask(instance.address) == before


async def test_a_change_during_the_first_start_serves_the_waiting_lanes(rig):
    instance = rig.instances.start(rig.declare(server(GATE="/no/such")))
    await soon(lambda: rig.printed)
    rig.declare(server(VERSION=2))
    await instance.ready()
    assert (await ask(instance.address))[0] == "2"


async def test_other_changes_leave_the_backend_alone(rig):
    instance = await rig.start(server())
    rig.declare(server(), priority=5, max_rtt_ms=10)
    await soon(lambda: instance.service.priority == 5)
    assert rig.ledger.reserved.memory_mib == 100


@pytest.mark.parametrize(
    ("run", "why"),
    [
        ({"endpoints": {"there": "127.0.0.1:1"}}, "no endpoint"),
        ({"image": "x", "port": 80}, "does not allow the docker driver"),
    ],
)
async def test_a_change_that_this_node_may_not_run_ends_the_instance(rig, echo, run, why):
    instance = await rig.start({"endpoints": {"here": echo}})
    rig.declare(run)
    assert await soon(lambda: rig.stopped) == [instance]
    assert why in instance.error


async def test_a_kept_instance_outlasts_its_idle_time(rig, echo):
    rig.keep_idle = True
    instance = await rig.start({"endpoints": {"here": echo}}, idle_s=0)
    rig.sweep()
    assert instance.address == echo
    rig.keep_idle = False
    await soon(lambda: rig.stopped)
    assert instance.error == "it was idle"


async def test_a_match_ends_as_it_began(rig):
    match = rig.instances.start(rig.declare(server(), instance={"max_rooms": 1}), "room")
    await match.ready()
    before = await ask(match.address)
    service = rig.declare(server(VERSION=2))
    rig.sweep()
    assert (match.service, len(match.supervisors)) == (service, 1)
    assert await ask(match.address) == before


async def test_only_starts_that_fail_for_several_rooms_hold_up_the_others(rig, monkeypatch):
    monkeypatch.setattr(backoff, "back_off_s", lambda count: 0 if count < 2 else 100)
    service = rig.declare(FAILS)
    for room, held_up in ("a", False), ("a", False), ("b", True):
        with pytest.raises(RefusedError):
            await rig.instances.start(service, room).ready()
        assert bool(rig.instances.why_not_start(service)) == held_up


@pytest.mark.parametrize("room", [None, "room"])
async def test_the_crashes_of_one_instance_hold_up_no_other(rig, monkeypatch, room):
    monkeypatch.setattr(backoff, "back_off_s", lambda count: 0 if count < 2 else 100)
    service = rig.declare(server())
    crashing, other = rig.instances.start(service, room), rig.instances.start(service)
    for instance in crashing, other:
        await instance.ready()
        assert await kill(instance) == "1"
    os.kill((await ask(crashing.address))[1], signal.SIGKILL)
    await soon(lambda: crashing.why_starting)
    assert rig.instances.why_not_start(service) is None
