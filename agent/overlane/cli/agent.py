"""Commands that run agents and make their key, and the set-up of a long-running process."""

import asyncio
import base64
import ctypes
import gc
import os
import resource
import secrets
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from overlane.cli.options import Json, LatencyFile
from overlane.cli.output import print_answer
from overlane.errors import InputError
from overlane.runtime.collector import PauseLimiter

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # of malloc.h

app = typer.Typer()


@app.command()
def demo(
    latency: LatencyFile = None,
    nodes: Annotated[int, typer.Option(min=2, max=64, help="How many agents.")] = 6,
    once: Annotated[bool, typer.Option("--once", help="Stop after the last step.")] = False,
) -> None:
    """Start a local overlay of real agents on emulated links, and show it at work."""
    from overlane.cli.demo import run_demo

    raise typer.Exit(run_demo(latency, nodes, once))


@app.command()
def keygen(
    operator: Annotated[bool, typer.Option("--operator", help="An operator's key.")] = False,
    as_json: Json = False,
) -> None:
    """Print a new cluster key, or the operator's key with which to lock an overlay."""
    secret = secrets.token_bytes(32)
    key = base64.b64encode(secret).decode()
    if operator:
        from overlane_protocol.trust.signing import OPERATOR_PREFIX, to_text

        key = to_text(OPERATOR_PREFIX, secret)
    print_answer({"key": key}, key, as_json)


@app.command()
def agent(
    config: Annotated[
        Path | None, typer.Option(envvar="OVERLANE_CONFIG", help="A YAML or JSON file.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="This node's name.")] = None,
    role: Annotated[str | None, typer.Option(help="server, relay or edge.")] = None,
    bind: Annotated[str | None, typer.Option(help="UDP and TCP, between agents.")] = None,
    advertise: Annotated[str | None, typer.Option(help="Where peers reach this agent.")] = None,
    api: Annotated[str | None, typer.Option(help="HTTP API, web page and metrics.")] = None,
    dns: Annotated[str | None, typer.Option(help="Where to answer DNS.")] = None,
    join: Annotated[list[str] | None, typer.Option(help="A seed; may be repeated.")] = None,
    driver: Annotated[
        list[str] | None, typer.Option(help="A driver to allow; may be repeated.")
    ] = None,
    key_file: Annotated[Path | None, typer.Option(help="A file with the cluster key.")] = None,
    invite: Annotated[str | None, typer.Option(help="From `overlane invite`.")] = None,
    invite_file: Annotated[Path | None, typer.Option(help="A file with the invite.")] = None,
    operator_key_file: Annotated[
        Path | None, typer.Option(help="A file with an operator's key, to sign with.")
    ] = None,
    data_dir: Annotated[Path | None, typer.Option(help="Where to keep state.")] = None,
    emulate: Annotated[Path | None, typer.Option(help="A latency file to emulate.")] = None,
    until_eof: Annotated[bool, typer.Option("--until-eof", hidden=True)] = False,
) -> None:
    """Run an agent. Flags override OVERLANE_* variables, which override the config file."""
    from overlane.config import load_config
    from overlane.node.agent import run_agent
    from overlane.runtime.heap import release_memory_periodically
    from overlane.runtime.logs import configure_logs
    from overlane.state.identity import Identity

    addresses = {"bind": bind, "advertise": advertise, "api": api, "dns": dns, "join": join}
    keys = {"key_file": key_file, "operator_key_file": operator_key_file}
    paths = {"invite_file": invite_file, "data_dir": data_dir, "emulate": emulate, **keys}
    if invite is not None and invite_file:
        raise InputError("Expected --invite or --invite-file, not both.")
    flags = {"name": name, "role": role, "drivers": driver, "invite": invite, **addresses, **paths}
    settings = load_config(config, os.environ, {k: v for k, v in flags.items() if v is not None})
    configure_logs(Identity(settings).config.name, settings.log.level, settings.log.format)
    raise_descriptor_limit()
    _tune_memory()
    gc.callbacks.append(limiter := PauseLimiter())

    async def run() -> None:
        stop = _stop_on_signals()
        if until_eof:  # whoever started this agent holds its input open, and may be killed
            _stop_at_eof(stop)
        limiter.collect_periodically()
        release_memory_periodically()
        await run_agent(settings, stop)

    asyncio.run(run())


def _stop_on_signals() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN or number != signal.SIGHUP:  # nohup
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def run_until_signal(work: Coroutine[Any, Any, None]) -> bool:
    """Whether a signal cancelled the work. A second one does not interrupt its clean-up."""
    raise_descriptor_limit()
    task = asyncio.create_task(work)
    stopped = asyncio.create_task(_stop_on_signals().wait())
    stopped.add_done_callback(lambda _: task.cancel())
    with suppress(asyncio.CancelledError):
        await task
    return task.cancelled()


def _tune_memory() -> None:
    gc.freeze()  # what was imported stays, and each full collection would walk it again
    gc.set_threshold(5000, 5, 1)  # requests in flight should end before a collection sees them
    # By default glibc gives a transfer's buffers back at each ACK, and faults them in again.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, 1 << 20)
        mallopt(M_TRIM_THRESHOLD, 8 << 20)


def _stop_at_eof(stop: asyncio.Event) -> None:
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
