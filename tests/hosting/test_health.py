import asyncio
import socket

import pytest

from overlane.errors import RefusedError
from overlane.hosting.ports import is_listed, probe
from tests.hosting.rig import ask, ask_by_udp, server, soon
from tests.support import free_port

QUICK = {"every_s": 0.05, "failures": 2, "timeout_s": 20}


async def test_the_default_check_does_not_connect_to_the_backend(rig):
    instance = await rig.start(server() | {"health": QUICK})
    await ask(instance.address)
    instance.end("enough")
    await soon(lambda: rig.stopped)
    assert rig.printed == ["version 1", "accepted"]


async def test_a_udp_backend_is_healthy_once_it_has_its_port(rig, tmp_path):
    service = rig.declare(server(UDP=1, GATE=tmp_path / "gate"), protocol="udp")
    instance = rig.instances.start(service)
    await soon(lambda: rig.printed)
    assert instance.connect() is None
    (tmp_path / "gate").touch()
    await instance.ready()
    assert (await ask_by_udp(instance.address)).endswith(b"hi")


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
async def test_a_probe_detects_whether_anything_listens(protocol, echo):
    assert await probe(protocol, echo) is None
    assert "nothing listens" in await probe(protocol, f"127.0.0.1:{free_port()}")


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")
@pytest.mark.parametrize("both", [True, False])
async def test_an_ipv6_listener_counts_only_if_it_takes_ipv4_too(both):
    with socket.socket(socket.AF_INET6) as sock:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not both)
        sock.bind(("::", port := free_port()))
        sock.listen()
        assert await is_listed("tcp", f"127.0.0.1:{port}") is both
        assert await is_listed("tcp", f"[::1]:{port}")


async def test_a_proxy_that_hangs_up_has_nothing_behind_it():
    async with await asyncio.start_server(lambda _, w: w.close(), "127.0.0.1", 0) as proxy:
        address = f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
        assert "nothing listens" in await probe("tcp", address, proxied=True)


@pytest.mark.parametrize(
    ("check", "cause"),
    [
        ({"http": "/healthz"}, "GET /healthz answered 500"),
        ({"command": ["sh", "-c", 'echo ill; test ! -e "$SICK"']}, "with status 1: ill"),
    ],
)
async def test_a_backend_that_turns_unhealthy_is_replaced(rig, tmp_path, check, cause):
    sick = tmp_path / "sick"
    instance = await rig.start(server(SICK=sick) | {"health": QUICK | check})
    _, first = await ask(instance.address)
    sick.touch()
    assert cause in await soon(lambda: rig.report.error)
    assert instance.connect() is None
    sick.unlink()
    await instance.ready()
    assert (await ask(instance.address))[1] != first
    assert rig.report.error is None


async def test_a_health_command_that_hangs_is_killed(rig, echo):
    health = {"command": ["sleep", "60"], "timeout_s": 0.3}
    with pytest.raises(RefusedError, match=r"its health check had no answer in 0\.3 s"):
        await rig.start({"endpoints": {"here": echo}, "health": health})
