import socket
from contextlib import ExitStack

import psutil
import pytest

from overlane.errors import OverlaneError
from overlane.hosting import ports
from overlane.hosting.ports import claim_free_port, claim_port
from overlane.runtime.sockets import family_of, is_own_host
from tests.support import free_port


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux has abstract sockets")
def test_servers_that_start_together_get_different_ports():
    with ExitStack() as claims:
        drawn = {claim_free_port(claims) for _ in range(300)}  # by chance, four would repeat
        assert len(drawn) == 300
        assert not claim_port(min(drawn), ["udp"], claims)
    with ExitStack() as claims:
        assert claim_port(min(drawn), ["udp"], claims)


@pytest.fixture
def only_port(monkeypatch):
    """The one port that can be drawn. It is free so far."""
    port = free_port()
    monkeypatch.setattr(ports, "BACKEND_PORTS", [port] * 100)
    assert draw() == port
    return port


def draw():
    with ExitStack() as claims:
        return claim_free_port(claims)


def test_a_port_with_a_connection_in_time_wait_is_not_drawn(only_port):
    address = "127.0.0.1", only_port
    with socket.create_server(address) as server, socket.create_connection(address) as client:
        server.accept()[0].close()
        assert client.recv(1) == b""
    with socket.socket() as without_reuse, pytest.raises(OSError, match="in use"):
        without_reuse.bind(address)
    with pytest.raises(OverlaneError, match="no port"):
        draw()


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.2", "::1"])
def test_a_port_that_is_bound_at_any_address_is_not_drawn(only_port, host, kind):
    if not is_own_host(host):
        pytest.skip(f"this machine has no {host}")
    with socket.socket(family_of(host), kind) as sock:
        sock.bind((host, only_port))
        with pytest.raises(OverlaneError, match="no port"):
            draw()
