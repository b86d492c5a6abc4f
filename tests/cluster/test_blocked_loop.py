"""The check that every cluster test is under, and a log that nobody reads."""

import asyncio
import fcntl
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from overlane.api import status
from overlane.api.connection import AgentConnection
from tests.loop_watch import step_watch
from tests.support import declare, eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the check reads /proc")


def compute():
    until_s = time.thread_time() + 0.15
    while time.thread_time() < until_s:
        pass


def sleep():
    time.sleep(0.6)


def wait_for_a_lock():
    threading.Event().wait(0.6)


def wait_for_a_child():
    subprocess.run(["sleep", "0.6"], check=True)


def take(reports):
    found = reports.read_text()
    reports.write_text("")
    return found


@pytest.mark.parametrize("block", [compute, sleep, wait_for_a_lock, wait_for_a_child])
async def test_a_long_step_is_reported_with_its_code(overlay, blocked_loops, monkeypatch, block):
    agent = await overlay.start("a")
    compute()  # the test's own work is not the agent's
    assert not take(blocked_loops)
    monkeypatch.setattr(
        status, "Counter", lambda items, real=status.Counter: block() or real(items)
    )
    await agent.api.get("/v1/status")
    assert f"in {block.__name__}\n" in take(blocked_loops)


async def test_a_step_is_not_blamed_for_time_that_others_took(blocked_loops):
    """Threads that compute keep it from the GIL, so its wall time is far over the limit."""
    done = threading.Event()

    def compete():
        while not done.is_set():
            pass

    async def step():
        began_at = time.monotonic()
        while time.monotonic() < began_at + 0.4:
            os.sched_yield()

    rivals = [threading.Thread(target=compete) for _ in range(2)]
    for rival in rivals:
        rival.start()
    try:
        step_watch.WATCHED.set(True)
        await asyncio.create_task(step())
    finally:
        done.set()
        for rival in rivals:
            rival.join()
    assert not blocked_loops.read_text()


SLOW_STATUS = """
import runpy, time
runpy.run_path({watch!r})
from overlane.api import status
status.Counter = lambda items, real=status.Counter: time.sleep(0.6) or real(items)
"""


async def test_an_agent_in_its_own_process_is_watched(
    processes, blocked_loops, tmp_path, monkeypatch
):
    watch = Path(step_watch.__file__).with_name("sitecustomize.py")
    (tmp_path / "sitecustomize.py").write_text(SLOW_STATUS.format(watch=str(watch)))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    agent = await processes.start("a")
    await agent.api.get("/v1/status")
    await agent.stop()
    assert "in StatusRoutes.status\n" in take(blocked_loops)


async def test_an_agent_whose_log_is_not_read_still_answers(processes):
    agent = await processes.start("a")
    await agent.stop()
    addresses = agent.folder / "data" / "addresses.json"
    addresses.unlink()
    unread, stderr = os.pipe()
    fcntl.fcntl(stderr, fcntl.F_SETPIPE_SZ, 4096)
    command = sys.executable, "-m", "overlane", "agent", "--config", agent.folder / "config.json"
    agent.process = await asyncio.create_subprocess_exec(*command, stderr=stderr)
    os.close(stderr)
    with os.fdopen(unread) as log:
        await eventually(lambda: asyncio.to_thread(addresses.exists))
        agent.api = AgentConnection(json.loads(addresses.read_text())["api"], processes.token)
        async with asyncio.timeout(30):
            for number in range(60):
                await declare(agent, f"s{number}", run={"command": ["true"]})
        agent.process.terminate()
        lines = await asyncio.to_thread(log.readlines)
    assert sum("was written" in line for line in lines) == 60
    assert "has left" in lines[-1]
