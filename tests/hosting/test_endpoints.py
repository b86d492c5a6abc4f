"""Which address of a backend is used, and what its health check sends there."""

import asyncio
import socket
import threading

import pytest

from overlane.errors import RefusedError
from overlane.hosting.drivers import endpoint
from overlane.runtime.names import resolve
from tests.hosting.peers import Named
from tests.hosting.rig import ask, ask_by_udp, server, soon

QUICK = {"every_s": 0.05, "failures": 2, "timeout_s": 20}
CHECKS = {"port": {}, "http": {"http": "/"}, "command": {"command": ["true"]}}
ipv6 = pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")


@pytest.fixture
def names(monkeypatch):
    """A table in place of the name server. A name may also stand for an event to hang on."""
    table, real = {}, socket.getaddrinfo

    def getaddrinfo(host, *rest, **options):
        if not host.endswith(".test"):
            return real(host, *rest, **options)
        table["lookups"] = table.get("lookups", 0) + 1
        found = table.get(host)
        if isinstance(found, threading.Event):
            found.wait()
        elif found:
            return [info for each in found for info in real(each, *rest, **options)]
        raise socket.gaierror(socket.EAI_AGAIN, "no answer")

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    monkeypatch.setattr(endpoint, "LOOK_UP_EVERY_S", 0.01)
    return table


def at(address, **health):
    return {"endpoints": {"here": address}, "health": health}


async def test_a_failed_connection_has_the_endpoint_checked_at_once(rig):
    async with Named("a") as a:
        instance = await rig.start(at(a.address, every_s=3600))
        a.listener.close()
        instance.connection_failed()
        await soon(lambda: instance.address is None)
        assert rig.report.status == "failed"
        with pytest.raises(RefusedError, match="nothing listens"):
            await instance.ready()
        await a.listen_again()
        await instance.ready()
        assert (rig.report.status, rig.report.error, rig.stopped) == ("ready", None, [])


async def test_failed_connections_share_their_checks(rig):
    async with Named("a") as a:
        instance = await rig.start(at(a.address, http="/", every_s=3600))
        for _ in range(200):
            instance.connection_failed()
            await asyncio.sleep(0)
        await soon(lambda: len(a.heard) > 1)
        assert len(a.heard) < 20
        assert instance.address == a.address


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
@pytest.mark.parametrize("check", ["http", "command"])
async def test_an_endpoint_gets_only_the_check_that_it_asks_for(
    rig, names, tmp_path, protocol, check
):
    runs = tmp_path / "runs"
    runs.touch()
    health = {"http": "/"} if check == "http" else {"command": ["sh", "-c", f"echo >> {runs}"]}
    names["db.test"] = ["127.0.0.2", "127.0.0.3"]  # the kernel's tables are not read for these
    async with Named("a", "127.0.0.2") as a:
        await rig.start(at(f"db.test:{a.port}", **QUICK, **health), protocol=protocol)
        await soon(lambda: len(a.heard) + runs.stat().st_size > 3)
        assert set(a.heard) == ({b"GET / HTTP/1.1\r\n"} if check == "http" else set())


async def test_a_local_endpoint_with_a_command_is_still_seen_to_close_its_port(rig):
    async with Named("a") as a:
        instance = await rig.start(at(a.address, **QUICK, command=["true"]))
    await soon(lambda: instance.address is None)
    assert not a.heard


async def test_a_name_is_followed_although_its_old_address_answers(rig, names):
    async with Named("a", "127.0.0.2") as a, Named("b", "127.0.0.3", a.port) as b:
        names["db.test"] = ["127.0.0.2"]
        run = at(f"db.test:{a.port}", every_s=3600)
        instance = await rig.start(run | {"drain_s": 0.3})
        before = instance.connect()
        names["db.test"] = ["127.0.0.3"]
        await soon(lambda: instance.address == b.address)
        assert before.address == a.address
        await soon(lambda: before.overdue)
        before.end()

        names.clear()
        await soon(lambda: names.get("lookups", 0) > 3)
        assert instance.address == b.address


async def test_any_address_of_a_name_may_serve(rig, names):
    async with Named("a", "127.0.0.2") as a, Named("b", "127.0.0.3", a.port) as b:
        names["db.test"] = ["127.0.0.4", "127.0.0.2", "127.0.0.3"]
        instance = await rig.start(at(f"db.test:{a.port}", **QUICK))
        assert instance.address == a.address
        a.listener.close()
        await soon(lambda: instance.address == b.address)


async def test_lookups_that_hang_hold_up_nothing_else(names):
    hang = threading.Event()
    names |= {f"{n}.test": hang for n in range(40)} | {"db.test": ["127.0.0.2"]}
    waiting = [asyncio.create_task(resolve(f"{n % 40}.test:1")) for n in range(400)]
    try:
        async with asyncio.timeout(20):
            await asyncio.sleep(0)
            waiting[0].cancel()
            assert await resolve("db.test:1") == ["127.0.0.2:1"]
            assert await asyncio.to_thread(int) == 0
        assert names["lookups"] <= 41
    finally:
        hang.set()
    errors = await asyncio.gather(*waiting[1:], return_exceptions=True)
    assert {type(error) for error in errors} == {socket.gaierror}


@ipv6
@pytest.mark.parametrize(
    ("protocol", "check"), [*(("tcp", x) for x in CHECKS), ("udp", "port"), ("udp", "command")]
)
async def test_a_process_may_listen_on_ipv6_loopback_alone(rig, protocol, check):
    env = {"BIND": "::1"} | ({"UDP": 1} if protocol == "udp" else {})
    run = server(**env) | {"health": CHECKS[check]}
    instance = await rig.start(run, protocol=protocol, start_timeout_s=10)
    assert await (ask if protocol == "tcp" else ask_by_udp)(instance.address)


@ipv6
@pytest.mark.parametrize("protocol", ["tcp", "udp"])
@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(
    ("host", "given"), [("::1", "[::1]"), ("::1", "both.test"), ("127.0.0.1", "both.test")]
)
async def test_an_endpoint_is_found_in_either_family(rig, names, protocol, check, host, given):
    names["both.test"] = sorted(["::1", "127.0.0.1"], key=host.__eq__)
    async with Named("a", host) as a:
        instance = await rig.start(at(f"{given}:{a.port}", **CHECKS[check]), protocol=protocol)
        assert instance.address == a.address
        assert check == "http" or not a.heard


async def test_a_probe_that_waits_for_a_refusal_fits_in_a_short_check(rig):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.2", 0))  # not an address that is looked up in the kernel's tables
        address = f"127.0.0.2:{silent.getsockname()[1]}"
        instance = await rig.start(at(address, timeout_s=0.29), protocol="udp")
        assert instance.address == address


async def test_a_full_queue_does_not_make_an_endpoint_unready_at_once(rig):
    with socket.create_server(("127.0.0.2", 0), backlog=0) as busy:
        address = f"127.0.0.2:{busy.getsockname()[1]}"
        # The first check's connection fills the queue, so later ones get no answer.
        instance = await rig.start(at(address, every_s=3600, timeout_s=1))
        (supervisor,) = instance.supervisors
        instance.connection_failed()
        await supervisor.health.check_again().wait()
        assert "no answer" in supervisor.health.fault
        assert instance.address == address
