"""Finds the steps of an agent that hold its event loop for too long, however busy the machine is.

The wall clock would blame the agent for the time in which others had the processor. So a step is
charged its thread's CPU time, and the time for which a second thread saw it asleep in the kernel.
"""

import asyncio
import gc
import sys
import threading
import time
import traceback
from collections import Counter
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakSet

LIMIT_S = 0.1
SAMPLE_EVERY_S = 0.02  # a sleep is undercounted by up to two of these
# These sleep only until the kernel has run a new thread or process, which is the machine's delay.
SPAWNING = {"Popen._execute_child", "Thread.start"}

WATCHED = ContextVar("watched", default=False)  # an agent's tasks and callbacks inherit it
WIRING = WeakSet()  # tasks that start an agent, whose own steps are not watched


@dataclass
class Step:
    began_cpu_s: float
    asleep_s: float = 0.0
    collecting_s: float = 0.0
    stacks: Counter = field(default_factory=Counter)


class StepWatch:
    """Times the watched steps of this thread's event loop, and reports those over the limit.

    Without `own_heap`, garbage collections are left out, as they walk the test's objects too.
    """

    def __init__(self, report, *, own_heap, limit_s=LIMIT_S):
        self.longest_s = 0.0
        self._report = report
        self._own_heap = own_heap
        self._limit_s = limit_s
        self._step = None
        self._thread = threading.current_thread()
        self._stopped = threading.Event()

    @contextmanager
    def installed(self):
        run = asyncio.Handle._run

        def timed(handle):
            owner = getattr(handle._callback, "__self__", None)
            task = owner if isinstance(owner, asyncio.Task) else None
            if not handle._context.get(WATCHED) or task in WIRING:
                return run(handle)
            step = self._step = Step(time.thread_time())
            try:
                return run(handle)
            finally:
                self._step = None
                self._judge(step, task or handle)

        sampler = threading.Thread(target=self._sample, daemon=True)
        sampler.start()
        asyncio.Handle._run = timed
        gc.callbacks.append(self._collecting)
        try:
            yield self
        finally:
            gc.callbacks.remove(self._collecting)
            asyncio.Handle._run = run
            self._stopped.set()
            sampler.join()

    def watching(self, run_agent):
        """`run_agent`, watched in all but the steps in which it wires the agent."""

        async def watched(config, stop):
            WATCHED.set(True)
            WIRING.add(task := asyncio.current_task())
            stopping = asyncio.create_task(stop.wait())
            stopping.add_done_callback(lambda _: WIRING.discard(task))
            try:
                await run_agent(config, stop)
            finally:
                stopping.cancel()

        return watched

    def _judge(self, step, what):
        cpu_s = time.thread_time() - step.began_cpu_s - (0 if self._own_heap else step.collecting_s)
        self.longest_s = max(self.longest_s, cpu_s + step.asleep_s)
        if cpu_s + step.asleep_s > self._limit_s:
            where = "".join(stack for stack, _ in step.stacks.most_common(1))
            self._report(
                f"The event loop was blocked for {cpu_s * 1000:.0f} ms of CPU and "
                f"{step.asleep_s * 1000:.0f} ms asleep (garbage collection took "
                f"{step.collecting_s * 1000:.0f} ms), by {what!r:.300}\n{where}"
            )

    def _collecting(self, phase, _):
        if (step := self._step) and threading.current_thread() is self._thread:
            step.collecting_s += time.thread_time() * (-1 if phase == "start" else 1)

    def _sample(self):
        """A thread that waits for the GIL wakes every 5 ms, so its CPU time keeps rising."""
        clock = time.pthread_getcpuclockid(self._thread.ident)
        last_step = last_cpu_ns = last_at = None
        while not self._stopped.wait(SAMPLE_EVERY_S):
            step, at, cpu_ns = self._step, time.monotonic(), time.clock_gettime_ns(clock)
            if step is not None and step is last_step:
                frames = list(traceback.walk_stack(sys._current_frames()[self._thread.ident]))
                step.stacks[_format(frames)] += 1
                spawning = any(frame.f_code.co_qualname in SPAWNING for frame, _ in frames)
                del frames
                # The clock is read last, so the thread has not run since before the last sample.
                if (
                    cpu_ns == last_cpu_ns
                    and not spawning
                    and self._is_asleep()
                    and time.clock_gettime_ns(clock) == last_cpu_ns
                ):
                    step.asleep_s += at - last_at
            last_step, last_cpu_ns, last_at = step, cpu_ns, at

    def _is_asleep(self):
        """In a system call, and not for want of a thread that is itself waiting for a processor."""
        threads, own = Path("/proc/self/task"), str(threading.get_native_id())
        for thread in threads.iterdir():
            with suppress(OSError):  # it has ended
                state = (thread / "stat").read_text().rpartition(")")[2].split()[0]
                if state == "R" and thread.name != own:
                    return False
        call = (threads / str(self._thread.native_id) / "syscall").read_text()
        return call.split()[0].isdigit()  # it is -1 in a page fault


def _format(frames):
    lines = []
    for frame, line in frames:
        if frame.f_code.co_qualname == "Handle._run":
            break
        lines.append(f"  {frame.f_code.co_filename}:{line} in {frame.f_code.co_qualname}\n")
    return "".join(reversed(lines))
