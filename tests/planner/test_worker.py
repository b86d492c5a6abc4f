import asyncio
import sys

import psutil

from tests.support import eventually

FAULTS = """
import os, signal, time
from overlane.errors import OverlaneError
from overlane.planner.isolation import isolated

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


REUSE = """
import os, signal, sys
from overlane.errors import OverlaneError
from overlane.planner.isolation import SolverProcess

hoard = []
def work(mib):
    assert mib
    hoard.append(b"x" * 2**20 * mib)
    return {"pid": os.getpid()}

solver = SolverProcess(work)
for mib in (1, 1, 0, 1, 120, 1):
    try:
        print(solver.call((mib,), 30, 400)["pid"], flush=True)
    except OverlaneError:
        pass
os.kill(os.getpid(), signal.SIGKILL)
"""


async def test_a_solvers_process_is_used_again_until_it_fails_or_grows_and_ends_with_the_worker():
    pipe = asyncio.subprocess.PIPE
    worker = await asyncio.create_subprocess_exec(
        sys.executable, "-c", REUSE, stdin=pipe, stdout=pipe
    )
    pids = (await asyncio.wait_for(worker.stdout.read(), 60)).split()  # each holds the pipe too
    await worker.wait()
    assert [pids.index(pid) for pid in pids] == [0, 0, 2, 2, 4]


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
