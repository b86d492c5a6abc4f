import asyncio
import sys

from overlane.runtime import cgroup
from tests.runtime.test_cgroup import version_2

SOLVER_WITH_A_CHILD = """
import pathlib, subprocess, sys, time
from overlane.errors import OverlaneError
from overlane.planner.isolation import isolated
from overlane.runtime import cgroup
cgroup.ROOT, cgroup.MEMBERSHIP = map(pathlib.Path, sys.argv[1:])

def fill():
    subprocess.Popen(["sleep", "99"], start_new_session=True)
    (cgroup.ROOT / "next").write_text(str(1000 * 2**20))
    (cgroup.ROOT / "next").replace(cgroup.ROOT / "memory.current")
    time.sleep(99)

try:
    isolated(fill, 30, 2048)
except OverlaneError as error:
    print(error)
"""


async def test_a_solver_and_its_child_are_killed_short_of_the_agents_limit(cgroups):
    cgroups("0::/", version_2())
    pipe = asyncio.subprocess.PIPE
    words = ("-c", SOLVER_WITH_A_CHILD, cgroup.ROOT, cgroup.MEMBERSHIP)
    worker = await asyncio.create_subprocess_exec(sys.executable, *words, stdin=pipe, stdout=pipe)
    said = await asyncio.wait_for(worker.stdout.read(), 60)  # the child holds the pipe too
    await worker.wait()
    assert b"memory limit of 1024 MiB" in said


async def test_a_plan_that_has_no_room_fails_with_the_cause(overlay, cgroups):
    agent = await overlay.start("a")
    cgroups("0::/", version_2(used_mib=1100))
    failed = (await agent.api.request("POST", "/v1/plan"))["results"]["placement"]
    assert "memory limit of 1024 MiB" in failed["reason"]
