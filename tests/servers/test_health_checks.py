"""Health checks against real servers that expect a PROXY header, or take both TCP and UDP."""

import asyncio
import socket

import pytest

from overlane.errors import RefusedError
from overlane.hosting.ports import probe
from tests.hosting.conftest import rig
from tests.hosting.rig import rigged, server, soon
from tests.servers.test_failed_starts import need, nginx
from tests.support import free_port

__all__ = ["rig"]


def expecting_a_header(program, folder, port):
    if program == "nginx":
        return nginx(folder, f"{port} proxy_protocol", "-g", "daemon off; error_log stderr;")
    (folder / "haproxy.cfg").write_text(
        "global\n maxconn 10\n log stdout format raw daemon\n"
        f"frontend f\n log global\n mode http\n bind 127.0.0.1:{port} accept-proxy\n"
        " option httplog\n timeout client 9s\n http-request return status 200\n"
    )
    return [need("haproxy"), "-db", "-f", f"{folder}/haproxy.cfg"]


@pytest.mark.parametrize("program", ["nginx", "haproxy"])
async def test_checks_pass_with_the_header_and_not_without(rig, tmp_path, program):
    command = expecting_a_header(program, tmp_path, port := free_port())
    run = {"command": command, "port": port, "health": {"http": "/"}}
    address = (await rig.start(run | {"proxy_protocol": True})).address
    # As behind Docker's proxy, where a server that hangs up is taken for none.
    assert await probe("tcp", address, proxied=True, proxy_protocol=True) is None
    assert await probe("tcp", address, proxy_protocol=True) is None
    endpoint = {"endpoints": {"here": address}, "health": {"http": "/"}}
    async with rigged(tmp_path / "other") as other:
        await other.start(endpoint | {"proxy_protocol": True})
        assert "PROXY" not in str(rig.printed)
        with pytest.raises(RefusedError, match="had no HTTP answer"):
            await other.start(endpoint)
    await soon(lambda: "PROXY" in str(rig.printed))  # so the server does complain when it has cause


async def test_a_server_that_opens_udp_only_for_a_test_is_healthy_with_both(rig):
    command = [need("iperf3"), "-s", "-B", "127.0.0.1", "-p", "{port}"]
    instance = await rig.start({"command": command}, protocol="both")
    port = instance.address.rpartition(":")[2]
    client = await asyncio.create_subprocess_exec(
        "iperf3", "-c", "127.0.0.1", "-p", port, "-u", "-n", "10K"
    )
    assert await client.wait() == 0


async def test_with_both_a_fixed_port_must_be_free_for_udp_too(rig):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", port := free_port()))
        with pytest.raises(RefusedError, match=f"port {port} is in use"):
            await rig.start(server() | {"port": port}, protocol="both")
