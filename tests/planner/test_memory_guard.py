"""The cgroups here are folders laid out as the kernel's."""

import asyncio
import sys

import pytest

from overlane.runtime import cgroup

MIB = 2**20


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroup, "ROOT", tmp_path / "cgroup")
    monkeypatch.setattr(cgroup, "MEMBERSHIP", tmp_path / "membership")

    def write(membership, files):
        cgroup.MEMBERSHIP.write_text(membership)
        for name, value in files.items():
            (cgroup.ROOT / name).parent.mkdir(parents=True, exist_ok=True)
            (cgroup.ROOT / name).write_text(f"{value}\n")

    return write


def version_2(folder="", used_mib=400):
    stat = f"anon 1\nactive_file {60 * MIB}\ninactive_file {40 * MIB}"
    files = {"memory.max": 1024 * MIB, "memory.current": used_mib * MIB, "memory.stat": stat}
    return {folder + name: value for name, value in files.items()}


VERSION_1 = {
    "memory/memory.limit_in_bytes": 1024 * MIB,
    "memory/memory.usage_in_bytes": 400 * MIB,
    "memory/memory.stat": f"total_active_file {60 * MIB}\ntotal_inactive_file {40 * MIB}",
}


@pytest.mark.parametrize(
    ("membership", "files", "free_mib"),
    [
        ("0::/", version_2(), [724]),
        ("0::/system.slice/a.service", version_2("system.slice/a.service/"), [724]),
        ("0::/a.slice/b", version_2("a.slice/") | {"a.slice/b/memory.max": "max"}, [724]),
        ("4:memory:/docker/abc\n0::/", VERSION_1, [724]),
        ("4:memory:/", VERSION_1 | {"memory/memory.limit_in_bytes": 2**63 - 4096}, []),
        ("0::/", {}, []),
    ],
)
def test_limits_are_found_at_any_level_and_the_page_cache_is_free(
    cgroups, membership, files, free_mib
):
    cgroups(membership, files)
    assert [limit.free_mib() for limit in cgroup.memory_limits()] == free_mib


SOLVER_WITH_A_CHILD = """
import pathlib, subprocess, sys, time
from overlane.errors import OverlaneError
from overlane.planner.worker import isolated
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
