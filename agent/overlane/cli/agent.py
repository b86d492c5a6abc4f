"""Commands that run agents and make their key."""

import asyncio
import base64
import gc
import os
import secrets
from pathlib import Path
from typing import Annotated

import typer

from overlane.cli.options import Json, LatencyFile
from overlane.cli.output import print_answer
from overlane.cli.process import raise_descriptor_limit, stop_at_eof, stop_on_signals
from overlane.errors import InputError
from overlane.runtime.collector import PauseLimiter

app = typer.Typer()


@app.command()
def demo(
    latency: LatencyFile = None,
    nodes: Annotated[int, typer.Option(min=2, max=64, help="How many agents.")] = 6,
    once: Annotated[bool, typer.Option("--once", help="Stop after the last step.")] = False,
    packets: Annotated[
        bool, typer.Option("--packets", help="Use network namespaces, not emulation; needs root.")
    ] = False,
) -> None:
    """Start a local overlay of real agents, and show it at work."""
    from overlane.cli.demo import run_demo

    raise typer.Exit(run_demo(latency, nodes, once=once, packets=packets))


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
    from overlane.runtime.heap import release_memory_periodically, tune_memory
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
    tune_memory()
    gc.callbacks.append(limiter := PauseLimiter())

    async def run() -> None:
        stop = stop_on_signals()
        if until_eof:  # whoever started this agent holds its input open, and may be killed
            stop_at_eof(stop)
        limiter.collect_periodically()
        release_memory_periodically()
        await run_agent(settings, stop)

    asyncio.run(run())
