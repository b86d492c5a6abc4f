"""Commands about lanes."""

import asyncio
import socket
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from overlane.cli.agent import stop_on_signals
from overlane.cli.output import ms, path_text, print_json, print_table
from overlane.cli.target import Json, with_agent
from overlane.errors import InputError, OverlaneError

if TYPE_CHECKING:
    from overlane.connection import AgentConnection

app = typer.Typer()


@app.command()
@with_agent
async def lanes(agent: "AgentConnection", as_json: Json = False) -> None:
    """Show the lanes that enter at this agent."""
    found = await agent.get("/v1/lanes")
    if as_json:
        print_json(found)
        return
    rows = (
        (
            x["id"],
            x["service"],
            path_text(x["path"]),
            ms(x["rtt_ms"]),
            x["address"],
            x["connections"],
        )
        for x in found
    )
    columns = ("id", "service", "path", "rtt", "address", "connections")
    print_table(columns, rows, "No lane enters here.")


@app.command()
@with_agent
async def connect(
    agent: "AgentConnection",
    service: str,
    listen: Annotated[str, typer.Option(help="The local address or port.")] = "127.0.0.1:0",
    as_json: Json = False,
) -> None:
    """Hold a lane to SERVICE and offer it on a local port, until interrupted."""
    from overlane.mesh.splice import Splice
    from overlane.sockets import Acceptor, bind, start_connecting

    try:
        sock = bind(f"127.0.0.1:{listen}" if listen.isdigit() else listen, socket.SOCK_STREAM)
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    stop = stop_on_signals()
    lane = await agent.request("POST", "/v1/lanes", {"service": service})
    acceptor = Acceptor(
        sock, lambda client, _: Splice(client, start_connecting(lane["address"]), lambda _: None)
    )
    if as_json:
        print_json(lane | {"listen": acceptor.address})
    else:
        way = f"{path_text(lane['path'])}, {ms(lane['rtt_ms'])}"
        print(f"{service} is on {acceptor.address} ({way}). Ctrl-C closes the lane.", flush=True)
    try:
        while not stop.is_set():
            await agent.request("PUT", f"/v1/lanes/{lane['id']}")
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), lane["ttl_s"] / 3)
    finally:
        with suppress(OverlaneError):
            await agent.request("DELETE", f"/v1/lanes/{lane['id']}")
