"""The memory limits of this process's cgroups, as a container or systemd's MemoryMax sets them."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

ROOT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


class _Layout(NamedTuple):
    """Where one version of cgroups keeps its figures."""

    mount: str
    limit: str
    usage: str
    cache: tuple[str, str]  # keys of memory.stat, for what the kernel drops before it kills


# By the controller that /proc names: none for version 2.
_LAYOUTS = {
    "": _Layout("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": _Layout(
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


class MemoryLimit(NamedTuple):
    """One cgroup's limit, at which the kernel kills one of its processes, or all of them."""

    folder: Path
    layout: _Layout
    limit_mib: float

    def free_mib(self) -> float:
        try:
            used = int((self.folder / self.layout.usage).read_text())
            stat = dict(map(str.split, (self.folder / "memory.stat").read_text().splitlines()))
        except OSError:
            return self.limit_mib
        cache = sum(int(stat.get(key, 0)) for key in self.layout.cache)
        return self.limit_mib - (used - cache) / 2**20


def memory_limits() -> list[MemoryLimit]:
    """Those of its own cgroup and of every one above, if they are less than the machine has."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return []
    found, total = [], psutil.virtual_memory().total
    for _, controller, path in (line.split(":", 2) for line in lines):
        if layout := _LAYOUTS.get(controller):
            own = Path(path.lstrip("/"))
            # A container may be told the host's path, yet have its own cgroup mounted at the top.
            for folder in (ROOT / layout.mount / each for each in (own, *own.parents)):
                with suppress(OSError, ValueError):  # "max" is no limit
                    if (limit := int((folder / layout.limit).read_text())) < total:
                        found.append(MemoryLimit(folder, layout, limit / 2**20))
    return found
