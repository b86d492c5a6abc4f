"""The names that an agent's config gives are followed, and a slow one delays no other."""

import socket
import threading

import pytest

from overlane.node import mesh
from tests.support import declare, eventually, exchange, free_port, member, open_lane


@pytest.fixture
def names(monkeypatch):
    """A table in place of the name server. The lookup of any other test name hangs."""
    table, real, over = {}, socket.getaddrinfo, threading.Event()

    def getaddrinfo(host, *rest, **options):
        if host.endswith(".test") and host not in table:
            over.wait()
            raise socket.gaierror(socket.EAI_AGAIN, "no answer")
        return real(table.get(host, host), *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    yield table
    over.set()


async def test_a_seed_whose_lookup_hangs_does_not_stop_the_tries_at_another(overlay, names):
    address = f"127.0.0.1:{free_port()}"
    early = await overlay.start("early", join=["slow.test:1", address])
    await overlay.start("late", bind=address, join=[])
    await eventually(lambda: member(early, "late"))


async def test_an_advertised_name_is_followed(overlay, names, echo, monkeypatch):
    monkeypatch.setattr(mesh, "LOOK_UP_EVERY_S", 0.05)
    names["b.test"], port = "127.0.0.2", free_port()
    edge = await overlay.start("edge", role="edge")
    await overlay.start("b", bind=f"0.0.0.0:{port}", advertise=f"b.test:{port}")
    await eventually(lambda: member(edge, "b"), lambda m: m and "127.0.0.2" in m["address"])
    names["b.test"] = "127.0.0.3"
    await eventually(lambda: member(edge, "b"), lambda m: "127.0.0.3" in m["address"])
    await overlay.settled(strict=False)
    await declare(edge, "s", run={"endpoints": {"b": echo}})
    assert await exchange((await open_lane(edge, "s"))["address"], b"hi") == b"hi"
