"""What a client sees of a container is what it would see on a direct connection."""

import asyncio
import os
import secrets
import socket
from contextlib import closing

import pytest

from overlane.errors import RefusedError
from overlane.hosting.drivers import docker as docker_driver
from overlane.hosting.drivers.docker_network import ContainerNetwork
from overlane_protocol.address import split_address
from tests.containers.test_docker_driver import (
    containers,
    docker,
    engine,  # noqa: F401
    hide_containers,
    image,
    leave_the_engines_host,
)
from tests.hosting.rig import ask, soon
from tests.support import connect, datagram_echo, declare, exchange, open_lane

SERVER = """
import os, signal, socket, struct
signal.signal(15, lambda *_: os._exit(0))
host = os.environ["BIND"]
listener = socket.create_server(
    (host, 8000), family=socket.AF_INET6 if ":" in host else socket.AF_INET,
    dualstack_ipv6="DUAL" in os.environ)
while True:
    client, _ = listener.accept()
    print("accepted")
    with client, client.makefile("rb") as stream:
        order = stream.readline()
        if order == b"reset\\n":
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        elif order == b"count\\n":
            client.sendall(b"%d" % len(stream.read()))
        elif order == b"listen\\n":
            client.shutdown(socket.SHUT_WR)
            print("heard", len(stream.read()))
        elif order == b"flood\\n":
            client.settimeout(1)
            try:
                while True:
                    client.send(bytes(65536))
            except TimeoutError:
                os._exit(1)
        elif order == b"close\\n":
            listener.close()
            client.shutdown(socket.SHUT_WR)
            signal.pause()
"""
UDP_ECHO = """
import os, signal, socket
signal.signal(15, lambda *_: os._exit(0))
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(("0.0.0.0", 8000))
while True:
    sock.sendto(*sock.recvfrom(65535))
"""


async def lane_to(overlay, run, **terms):
    agent = await overlay.start("solo", drivers=["docker"])
    await declare(agent, "s", run=run, **terms)
    return agent, (await open_lane(agent, "s"))["address"]


async def test_a_reset_and_either_half_close_reach_the_other_end(overlay):
    _, address = await lane_to(overlay, image(SERVER))
    assert await exchange(address, b"count\n" + bytes(1_000_000)) == b"1000000"

    reader, writer = await connect(address)
    with closing(writer):
        writer.write(b"listen\n")
        assert await reader.read() == b""
        writer.write(bytes(1000))
    await soon(lambda: "heard 1000" in docker("logs", *containers()))

    reader, writer = await connect(address)
    with closing(writer), pytest.raises(ConnectionResetError):
        writer.write(b"reset\n")
        await reader.read()


async def test_a_connection_ends_when_its_container_dies_with_data_unsent(overlay):
    """The container's network goes with it, so the end of the stream is never sent."""
    _, address = await lane_to(overlay, image(SERVER))
    (first,) = containers()
    reader, writer = await connect(address)
    with closing(writer), pytest.raises(ConnectionResetError):
        writer.write(b"flood\n")
        await soon(lambda: first not in containers())
        await asyncio.wait_for(reader.read(), 20)


async def test_a_closed_port_refuses_and_does_not_accept(rig):
    instance = await rig.start(image(SERVER) | {"health": {"every_s": 600}})
    await exchange(instance.address, b"close\n")
    with pytest.raises(ConnectionRefusedError):
        await connect(instance.address)


async def test_datagrams_of_any_size_come_back(overlay):
    _, address = await lane_to(overlay, image(UDP_ECHO), protocol="udp")
    for size in (0, 1, 1472, 60_000):
        assert await datagram_echo(address, data := os.urandom(size)) == data


@pytest.mark.parametrize("seen", [True, False])
@pytest.mark.parametrize("env", [{}, {"BIND": "::", "DUAL": "1"}])
@pytest.mark.parametrize("check", [{}, {"command": ["test", "-e", "/"]}])
async def test_a_server_accepts_nothing_from_health_checks(rig, seen, env, check, monkeypatch):
    if not seen:
        hide_containers(monkeypatch)
    health = check | {"every_s": 0.05, "timeout_s": 20}
    script = SERVER.replace("while True", 'print("listening")\nwhile True', 1)
    instance = await rig.start(image(script, **env) | {"health": health})
    await soon(lambda: rig.printed)
    assert await exchange(instance.address, b"listen\n") == b""
    await soon(lambda: "heard 0" in rig.printed)
    assert rig.printed == ["listening", "accepted", "heard 0"]


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
async def test_a_health_command_is_the_only_probe_through_the_proxy_too(rig, protocol, monkeypatch):
    hide_containers(monkeypatch)
    leave_the_engines_host(monkeypatch)
    echo = UDP_ECHO.replace("sock.sendto(*sock.recvfrom(65535))", "print(sock.recv(9).decode())")
    script = (SERVER if protocol == "tcp" else echo).replace(
        "while True", "open('/up', 'w')\nwhile True", 1
    )
    health = {"command": ["test", "-e", "/up"], "timeout_s": 20}
    instance = await rig.start(image(script) | {"health": health}, protocol=protocol)
    if protocol == "tcp":
        await exchange(instance.address, b"listen\n")
    else:
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(b"heard 0", split_address(instance.address))
    await soon(lambda: "heard 0" in rig.printed)
    assert rig.printed[:-1] == (["accepted"] if protocol == "tcp" else [])


@pytest.mark.parametrize(("seen", "cause"), [(True, "on IPv6 only"), (False, "must use 0.0.0.0")])
async def test_a_server_on_ipv6_only_is_refused_where_the_network_has_none(
    rig, seen, cause, monkeypatch
):
    if not seen:
        hide_containers(monkeypatch)
    if docker("network", "inspect", "--format={{.EnableIPv6}}", "bridge").strip() == "true":
        pytest.skip("the engine's default network has IPv6")
    with pytest.raises(RefusedError, match=cause):
        await rig.start(image(SERVER, BIND="::"), start_timeout_s=5)


@pytest.fixture
def ipv6_network(monkeypatch):
    """Stands in for a default network with IPv6, which only the engine's own config can give."""
    name = f"overlane-test-{secrets.token_hex(4)}"
    docker("network", "create", "--ipv6", f"--subnet=fd00:{secrets.token_hex(2)}::/64", name)
    network = ContainerNetwork(name, direct=True, ipv6=True)
    monkeypatch.setattr(docker_driver, "find_network", lambda *_: asyncio.sleep(0, network))
    yield
    docker("network", "rm", name)


@pytest.mark.parametrize("seen", [True, False])
@pytest.mark.parametrize("protocol", ["tcp", "udp"])
async def test_a_server_on_ipv6_only_is_reached_where_the_network_has_it(
    ipv6_network, overlay, seen, protocol, monkeypatch
):
    if not seen:
        hide_containers(monkeypatch)
    if protocol == "tcp":
        _, address = await lane_to(overlay, image(SERVER, BIND="::"))
        assert await exchange(address, b"count\nabc") == b"3"
    else:
        ipv6 = (
            f"({socket.AF_INET6:d}, socket.SOCK_DGRAM); sock.setsockopt(41, socket.IPV6_V6ONLY, 1)"
        )
        script = UDP_ECHO.replace("(type=socket.SOCK_DGRAM)", ipv6).replace("0.0.0.0", "::")
        _, address = await lane_to(overlay, image(script), protocol="udp")
        assert await datagram_echo(address, b"abc") == b"abc"


async def test_away_from_the_engines_bridge_the_published_port_is_used_and_doctor_says_so(
    rig, overlay, monkeypatch
):
    agent = await overlay.start("solo", drivers=["docker"])

    async def finding():
        findings = (await agent.api.get("/v1/doctor"))["findings"]
        return next(x for x in findings if x["check"] == "drivers")

    assert (await finding())["level"] == "ok"
    leave_the_engines_host(monkeypatch)
    assert "a reset arrives as an end of file" in str(await finding())
    instance = await rig.start(image())
    assert instance.address.startswith("127.0.0.1:")
    assert (await ask(instance.address))[0] == "1"
