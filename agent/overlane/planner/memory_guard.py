"""Ending a plan's processes before they fill a cgroup that they share with the agent.

The kernel would choose them first, but Kubernetes has it kill a container's processes together.
"""

from contextlib import suppress

import psutil

from overlane.runtime.cgroup import memory_limits

WATCH_EVERY_S = 0.02  # a longer wait lets a solver get further past its memory limit
RESERVE_MIB = 256  # several times what a process can take between two looks
RESERVE_SHARE = 0.2  # of a small limit, under which a small plan must still be possible


class MemoryGuard:
    """Says when less than `reserves` times the reserve is left under any limit of the agent."""

    def __init__(self, reserves: float = 1.0) -> None:
        self.limits = memory_limits()
        self._reserves = reserves

    def why_kill(self) -> str | None:
        for limit in self.limits:
            reserve_mib = min(RESERVE_MIB, RESERVE_SHARE * limit.limit_mib)
            if limit.free_mib() < self._reserves * reserve_mib:
                return (
                    "The solver was killed, as the agent was near its cgroup's memory limit of "
                    f"{limit.limit_mib:.0f} MiB."
                )
        return None


def kill_with_descendants(pid: int) -> None:
    """A solver's own child has its own session, and would go on growing for a while."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for each in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                each.kill()
