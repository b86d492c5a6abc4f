import socket

import pytest

from overlane.hosting.diagnosis import AgentPorts, listens_elsewhere
from overlane.hosting.ports import Listener
from overlane.model.catalog import Service


def service(**terms):
    return Service(**{"name": "s", "run": {"command": ["x"]}} | terms)


@pytest.mark.parametrize(
    ("protocol", "found", "words"),
    [
        ("tcp", [("tcp", "::", 80), ("udp", "::", 5)], "TCP port 80 instead: set `run.port: 80`,"),
        ("tcp", [("tcp", "::", 443), ("tcp", "::", 80)], "TCP ports 80, 443 instead"),
        ("tcp", [("udp", "::", 53)], "set `run.port: 53` and `protocol: udp`"),
        ("udp", [("tcp", "::", 1000)], "by TCP only: set `protocol: tcp`"),
        ("both", [("udp", "::", 1000)], "by UDP only: set `protocol: udp`"),
        ("tcp", [("tcp", "10.0.0.5", 1000)], "on 10.0.0.5 only"),
    ],
)
def test_a_servers_sockets_show_where_it_listens_instead(protocol, found, words):
    assert words in listens_elsewhere(
        service(protocol=protocol), 1000, [Listener(*x) for x in found]
    )


@pytest.mark.parametrize("found", [[], [("tcp", "0.0.0.0", 1000), ("tcp", "0.0.0.0", 9)]])
def test_no_port_is_blamed_without_cause(found):
    assert listens_elsewhere(service(), 1000, [Listener(*x) for x in found]) is None


@pytest.fixture
def held():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        yield sock.getsockname()[1]


@pytest.mark.parametrize(
    "output",
    [
        "12:30:45 [emerg] 7#7: bind() to 0.0.0.0:PORT failed (98: Address already in use)",
        "listen tcp :PORT: bind: address already in use",
        "Error: listen EADDRINUSE: address already in use :::PORT",
        "Could not create server TCP listening socket *:PORT: bind: Address already in use",
        "error while attempting to bind on address ('127.0.0.1', PORT): address already in use",
        "Opening ipv4 listen socket on port PORT.\nError: Address already in use",
        "Web server failed to start. Port PORT was already in use.",
    ],
)
async def test_the_port_is_found_in_what_servers_print(held, output):
    ports = AgentPorts({"api": f"127.0.0.1:{held}"}, lambda port: [])
    why = await ports.why_not_bound(service(), 1000, output.replace("PORT", str(held)))
    assert f"port {held} is in use, as the agent itself holds it as its `api` port" in why


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("OSError: [Errno 98] Address already in use", "the `listen` port of s"),
        ("", "the `listen` port of s"),
        ("bind 0.0.0.0:9: Address in use", "port 9 is in use by another program"),
        ("syntax error in line 3", None),
    ],
)
async def test_the_services_listen_port_is_suspected_only_for_want_of_better(held, output, words):
    listening = service(listen=held)
    why = await AgentPorts({}, lambda port: [listening]).why_not_bound(listening, 1000, output)
    assert words in why if words else why is None
