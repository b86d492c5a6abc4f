"""Measuring this node's CPU and memory, which may be exhausted whatever its ledger says."""

import asyncio
import os
import time
from contextlib import suppress
from operator import attrgetter
from statistics import median_low
from typing import NamedTuple

import psutil

from overlane.model.resources import Capacity, Resources
from overlane.runtime.cgroup import cpu_limits, memory_limits
from overlane.runtime.topic import Topic

MIB = 1024 * 1024
SAMPLE_EVERY_S = 2.0  # each sample walks the processes of all instances
EXHAUSTED = 0.95  # the share in use at which the node refuses to host more lanes
SMOOTHING = 0.35  # so CPU must stay full for about 15 s
STARVED_LAG_S = 0.1  # timers this late show that the agent itself is short of CPU


class Sample(NamedTuple):
    """One measurement of the load, with the CPU shares and the lag smoothed."""

    cpu_share: float = 0.0  # of the machine or container
    memory_share: float = 0.0
    instances_cpu_share: float = 0.0  # of the node's declared capacity
    instances_memory_share: float = 0.0
    lag_s: float = 0.0  # of the agent's timers: the usual lag, as one long stall is not starvation


def why_exhausted(sample: Sample) -> str | None:
    """A busy machine that still runs us on time is shared, not exhausted."""
    if (memory := max(sample.memory_share, sample.instances_memory_share)) >= EXHAUSTED:
        return f"its memory is exhausted (measured at {min(memory, 1):.0%})"
    starved = sample.cpu_share >= EXHAUSTED and sample.lag_s >= STARVED_LAG_S
    if starved or sample.instances_cpu_share >= EXHAUSTED:
        return "its cpu is exhausted (measured at over 95%)"
    return None


class Machine:
    """Reads the CPU and memory limits and their use, from the agent's cgroups or the machine."""

    def __init__(self) -> None:
        self._cpu_limit = min(cpu_limits(), key=attrgetter("cores"), default=None)
        self._memory_limit = min(memory_limits(), key=attrgetter("limit_mib"), default=None)
        self._sampled = time.monotonic(), self._cpu_limit.used_s() if self._cpu_limit else 0.0
        psutil.cpu_percent()  # the first call only sets the baseline

    @property
    def memory_mib(self) -> int:
        limit = self._memory_limit
        return int(limit.limit_mib) if limit else psutil.virtual_memory().total // MIB

    def with_defaults(self, capacity: Capacity) -> Capacity:
        """The given capacity, with the machine's CPU and memory where it names none."""
        usable = len(os.sched_getaffinity(0)) if psutil.LINUX else psutil.cpu_count() or 1
        cores = min(self._cpu_limit.cores, usable) if self._cpu_limit else usable
        found = {"cpu": cores, "memory_mib": self.memory_mib}
        return Capacity.model_validate(found | capacity.model_dump(exclude_none=True))

    def sample(self) -> tuple[float, float]:
        """The shares of CPU (since the last sample) and of memory that are in use."""
        cpu, memory = psutil.cpu_percent() / 100, psutil.virtual_memory().percent / 100
        if self._cpu_limit:
            now, used_s = time.monotonic(), self._cpu_limit.used_s()
            (then, before_s), self._sampled = self._sampled, (now, used_s)
            cpu = (used_s - before_s) / (now - then) / self._cpu_limit.cores
        if self._memory_limit:
            memory = max(memory, self._memory_limit.anonymous_share())
        return min(max(cpu, 0.0), 1.0), min(memory, 1.0)


class LoadMonitor:
    """Owns the latest load sample, which admission control and the usage reporter read."""

    def __init__(self, machine: Machine, capacity: Resources, lags: Topic[float]) -> None:
        self.latest = Sample(*machine.sample())
        self._machine = machine
        self._capacity = capacity
        self._lags_s: list[float] = []
        self._cpu_s: dict[int, float] = {}
        self._sampled_at = time.monotonic()
        lags.subscribe(lambda lag_s: self._lags_s.append(lag_s))

    def exhausted(self) -> str | None:
        return why_exhausted(self.latest)

    async def sample(self, *, has_instances: bool) -> None:
        cores, memory_mib = await asyncio.to_thread(self._children) if has_instances else (0, 0)
        cpu, memory = self._machine.sample()
        lags_s, self._lags_s = self._lags_s, []
        before = self.latest
        self.latest = Sample(
            _smooth(before.cpu_share, cpu),
            memory,
            _smooth(before.instances_cpu_share, min(_share(cores, self._capacity.cpu), 1)),
            _share(memory_mib, self._capacity.memory_mib),
            _smooth(before.lag_s, median_low(lags_s or [0])),
        )

    def _children(self) -> tuple[float, float]:
        """The cores and MiB that the processes of instances use."""
        cpu_s: dict[int, float] = {}
        memory = 0
        for child in psutil.Process().children(recursive=True):  # parents come first
            with suppress(psutil.Error, ProcessLookupError), child.oneshot():
                if child.ppid() in cpu_s or _is_instance(child):
                    cpu_s[child.pid] = sum(child.cpu_times()[:2])
                    usage = child.memory_info()
                    memory += usage.rss - getattr(usage, "shared", 0)
        used_s = sum(now_s - self._cpu_s.get(pid, now_s) for pid, now_s in cpu_s.items())
        since, self._sampled_at, self._cpu_s = self._sampled_at, time.monotonic(), cpu_s
        return used_s / (self._sampled_at - since), memory / MIB


def _is_instance(child: psutil.Process) -> bool:
    """Of the agent's children, only instances lead a session: the planner's solver does not."""
    return child.ppid() == os.getpid() and os.getsid(child.pid) == child.pid


def _share(used: float, capacity: float) -> float:
    return used / capacity if capacity else 0.0


def _smooth(before: float, now: float) -> float:
    return before + (now - before) * SMOOTHING
