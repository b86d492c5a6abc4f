import asyncio
import logging

import pytest

from overlane.planner.launcher import Worker
from overlane.runtime import cgroup
from overlane.runtime.sockets import address_of, bind_both
from overlane.testbed.echo import echo_datagrams, echo_stream
from overlane.testbed.local import LocalOverlay
from tests.planner.scripted import Script
from tests.support import AgentInThisProcess


@pytest.fixture
async def processes(tmp_path):
    """An overlay whose agents are real processes, which can be killed."""
    async with LocalOverlay(tmp_path) as overlay:
        yield overlay
    for agent in overlay.agents.values():
        assert "Traceback" not in agent.log, agent.log


@pytest.fixture
async def overlay(tmp_path, caplog):
    """An overlay of whole agents on real sockets, in this process: they start ten times faster."""
    async with LocalOverlay(tmp_path, AgentInThisProcess) as overlay:
        yield overlay
    crashes = [r for r in caplog.get_records("call") if r.exc_info and r.levelno >= logging.ERROR]
    assert not crashes, logging.Formatter().format(crashes[0])


@pytest.fixture
async def echo():
    """The address of an echo server, TCP and UDP, for services with endpoints."""
    tcp, udp = bind_both("127.0.0.1:0")
    server = await asyncio.start_server(echo_stream, sock=tcp, backlog=1024)
    datagrams = echo_datagrams(udp)
    yield address_of(tcp)
    server.close()
    datagrams.close()


@pytest.fixture
def script(monkeypatch):
    """Has the agents in this process take their plans from the test, and not from a solver."""
    script = Script()
    monkeypatch.setattr(Worker, "run", script.run)
    return script


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Gives this process cgroups that are folders, laid out as the kernel's."""
    monkeypatch.setattr(cgroup, "ROOT", tmp_path / "cgroup")
    monkeypatch.setattr(cgroup, "MEMBERSHIP", tmp_path / "membership")

    def write(membership, files):
        cgroup.MEMBERSHIP.write_text(membership)
        for name, value in files.items():
            (cgroup.ROOT / name).parent.mkdir(parents=True, exist_ok=True)
            (cgroup.ROOT / name).write_text(f"{value}\n")

    return write
