"""The limits of this process's cgroups, as set for a container or by a systemd unit."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

ROOT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
VERSION_2 = ""  # which has one tree, under the name of no controller


class _MemoryFiles(NamedTuple):
    """Where one version of cgroups keeps its memory figures."""

    limit: str
    usage: str
    prefix: str  # of the keys in memory.stat that count the cgroups below as well
    anonymous: str


_MEMORY_FILES = {
    VERSION_2: _MemoryFiles("memory.max", "memory.current", "", "anon"),
    "memory": _MemoryFiles("memory.limit_in_bytes", "memory.usage_in_bytes", "total_", "rss"),
}


class MemoryLimit(NamedTuple):
    """One cgroup's limit, at which the kernel kills one of its processes, or all of them."""

    folder: Path
    files: _MemoryFiles
    limit_mib: float

    def free_mib(self) -> float:
        """Cached files count as free, since the kernel drops them before it kills."""
        (used,) = _words(self.folder / self.files.usage) or ["0"]
        return self.limit_mib - int(used) / 2**20 + self._mib("active_file", "inactive_file")

    def anonymous_share(self) -> float:
        return self._mib(self.files.anonymous) / self.limit_mib

    def _mib(self, *keys: str) -> float:
        stat = _stat(self.folder / "memory.stat")
        return sum(stat.get(self.files.prefix + key, 0) for key in keys) / 2**20


class CpuLimit(NamedTuple):
    """One cgroup's quota, beyond which the kernel makes its processes wait."""

    tree: str
    path: Path
    cores: float

    def used_s(self) -> float:
        if self.tree == VERSION_2:
            return _stat(ROOT / self.path / "cpu.stat").get("usage_usec", 0) / 1e6
        (used_ns,) = _words(ROOT / "cpuacct" / self.path / "cpuacct.usage") or ["0"]
        return int(used_ns) / 1e9


def memory_limits() -> list[MemoryLimit]:
    """Those of its own cgroup and of every one above, if they are less than the machine has."""
    found, total = [], psutil.virtual_memory().total
    for tree, path in _cgroups("memory"):
        folder, files = ROOT / tree / path, _MEMORY_FILES[tree]
        (limit,) = _words(folder / files.limit) or ["max"]
        if limit.isdigit() and int(limit) < total:
            found.append(MemoryLimit(folder, files, int(limit) / 2**20))
    return found


def cpu_limits() -> list[CpuLimit]:
    """Those of its own cgroup and of every one above."""
    found = []
    for tree, path in _cgroups("cpu"):
        names = ["cpu.max"] if tree == VERSION_2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        words = [word for name in names for word in _words(ROOT / tree / path / name)]
        if len(words) == 2 and words[0].isdigit():  # "max" and -1 are no limit
            found.append(CpuLimit(tree, path, int(words[0]) / int(words[1])))
    return found


def _cgroups(controller: str) -> Iterator[tuple[str, Path]]:
    """The tree and path of each cgroup in which `controller` may limit this process."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for tree in {VERSION_2, controller}.intersection(controllers.split(",")):
                # A container may be told the host's path, yet have its own cgroup at the top.
                own = Path(path.lstrip("/"))
                yield from ((tree, each) for each in (own, *own.parents))


def _words(file: Path) -> list[str]:
    with suppress(OSError):
        return file.read_text().split()
    return []


def _stat(file: Path) -> dict[str, int]:
    words = _words(file)
    return dict(zip(words[::2], map(int, words[1::2]), strict=False))
