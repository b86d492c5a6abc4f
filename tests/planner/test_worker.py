import asyncio
import sys

import psutil

from tests.support import eventually

FAULTS = """
import os, signal, time
from overlane.errors import OverlaneError
from overlane.planner.worker import isolated

def eat():
    hoard = b"x" * 200 * 2**20
    time.sleep(99)

def wait():
    print(os.getpid(), flush=True)
    time.sleep(99)

crash = lambda: os.kill(os.getpid(), signal.SIGKILL)
for work, within_s in ((crash, 30), (lambda: time.sleep(99), 0.2), (eat, 30), (lambda: 1 / 0, 30)):
    try:
        isolated(work, within_s, 150)
    except OverlaneError as error:
        print(error, flush=True)
isolated(wait, 99, 150)
"""


async def test_a_solver_that_crashes_hangs_or_eats_memory_is_killed_and_ends_with_the_agent():
    pipe = asyncio.subprocess.PIPE
    worker = await asyncio.create_subprocess_exec(
        sys.executable, "-c", FAULTS, stdin=pipe, stdout=pipe
    )
    for words in ("crashed: Killed", "with no answer", "over 150 MiB", "ZeroDivisionError"):
        assert words in (await worker.stdout.readline()).decode()
    solver = psutil.Process(int(await worker.stdout.readline()))
    assert psutil.Process(worker.pid).children() == [solver]
    worker.stdin.close()
    await asyncio.wait_for(worker.wait(), 30)
    assert not solver.is_running()


async def test_a_killed_child_is_reported_and_the_next_plan_is_whole(overlay):
    agent = await overlay.start("a")
    before = set(psutil.Process().children())
    planning = asyncio.create_task(agent.api.request("POST", "/v1/plan"))
    (child,) = await eventually(lambda: asyncio.sleep(0, set(psutil.Process().children()) - before))
    child.kill()
    failed = (await planning)["results"]["placement"]
    assert (failed["status"], failed["reason"]) == ("unknown", "The solver crashed: status -9.")
    whole = await agent.api.request("POST", "/v1/plan")
    assert whole["results"]["placement"]["status"] == "optimal"
