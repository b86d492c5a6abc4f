import pytest

from overlane.hosting.load_monitor import Machine
from overlane.model.resources import Capacity
from overlane.runtime import cgroup

MIB = 2**20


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


@pytest.mark.parametrize(
    ("membership", "folder"),
    [
        ("0::/", ""),  # a container
        ("0::/system.slice/a.service", "system.slice/a.service/"),  # MemoryMax and CPUQuota
        ("0::/kubepods/pod/a", "kubepods/pod/"),  # a container in the host's cgroup namespace
    ],
)
def test_capacity_and_load_follow_the_cgroup_of_version_2(cgroups, membership, folder):
    files = {
        "memory.max": 512 * MIB,
        "memory.stat": f"anon {512 * MIB}",
        "cpu.max": "50000 100000",
        "cpu.stat": "usage_usec 0",
    }
    cgroups(membership, {folder + name: value for name, value in files.items()})
    machine = Machine()
    assert machine.with_defaults(Capacity()) == Capacity(cpu=0.5, memory_mib=512)
    cgroups(membership, {f"{folder}cpu.stat": f"usage_usec {10**9}"})
    assert machine.sample() == (1, 1)


@pytest.mark.parametrize("folder", ["", "system.slice/a.service/"])
def test_capacity_and_load_follow_the_cgroup_of_version_1(cgroups, folder):
    membership = "4:memory:/system.slice/a.service\n2:cpu,cpuacct:/system.slice/a.service\n0::/"
    files = {
        f"memory/{folder}memory.limit_in_bytes": 512 * MIB,
        f"memory/{folder}memory.stat": f"rss 0\ntotal_rss {512 * MIB}",
        f"cpu/{folder}cpu.cfs_quota_us": 50000,
        f"cpu/{folder}cpu.cfs_period_us": 100000,
    }
    cgroups(membership, files)
    machine = Machine()
    assert machine.with_defaults(Capacity()) == Capacity(cpu=0.5, memory_mib=512)
    cgroups(membership, {f"cpuacct/{folder}cpuacct.usage": 10**12})
    assert machine.sample() == (1, 1)


def test_the_tightest_limit_holds(cgroups):
    outer = {"a/memory.max": 256 * MIB, "a/cpu.max": "75000 100000"}
    cgroups("0::/a/b", outer | {"a/b/memory.max": 512 * MIB, "a/b/cpu.max": "25000 100000"})
    assert Machine().with_defaults(Capacity()) == Capacity(cpu=0.25, memory_mib=256)


@pytest.mark.parametrize("quota", ["max 100000", f"{10**9} 100000"])
def test_a_quota_gives_no_more_cores_than_the_machine_has(cgroups, quota):
    cgroups("0::/", {})
    unlimited = Machine().with_defaults(Capacity())
    cgroups("0::/", {"cpu.max": quota})
    assert Machine().with_defaults(Capacity()) == unlimited
