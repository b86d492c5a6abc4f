"""The set-up of a process that runs until it is told to stop: its signals and its limits."""

import asyncio
import resource
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any


def stop_on_signals() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN or number != signal.SIGHUP:  # nohup
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def run_until_signal(work: Coroutine[Any, Any, None]) -> bool:
    """Whether a signal cancelled the work. A second one does not interrupt its clean-up."""
    raise_descriptor_limit()
    task = asyncio.create_task(work)
    stopped = asyncio.create_task(stop_on_signals().wait())
    stopped.add_done_callback(lambda _: task.cancel())
    with suppress(asyncio.CancelledError):
        await task
    return task.cancelled()


def stop_at_eof(stop: asyncio.Event) -> None:
    loop = asyncio.get_running_loop()

    def ended() -> None:
        loop.remove_reader(sys.stdin)
        stop.set()

    loop.add_reader(sys.stdin, ended)


def raise_descriptor_limit() -> None:
    """Raises the limit on open files as far as allowed, because every client has a socket."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 1 << 20 if hard == resource.RLIM_INFINITY else min(hard, 1 << 20)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
