"""Commands that list lanes and rooms, and hold a lane open on a local port."""

import asyncio
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from overlane.cli.options import Api, DataDir, Json, ServiceName, locate, showing
from overlane.cli.output import ms, path_text, print_json, print_table
from overlane.cli.process import run_until_signal
from overlane.errors import InputError
from overlane_protocol.address import split_address

if TYPE_CHECKING:
    from overlane.client import Lane

app = typer.Typer()


@app.command()
@showing("/v1/lanes")
def lanes(found: list[dict[str, Any]]) -> None:
    """Show the lanes that enter at this agent."""
    measured = ("p50", "p99", "loss", "rate")
    columns: tuple[str, ...] = ("id", "service", "path", "rtt", *measured)
    columns += "address", "connections", "sla"
    rows = list(map(_row, found))
    if any(lane.get("room") for lane in found):
        columns += ("room",)
        rows = [(*row, lane.get("room") or "") for row, lane in zip(rows, found, strict=True)]
    print_table(columns, rows, "No lane enters here.")


def _row(lane: dict[str, Any]) -> tuple[object, ...]:
    planned = lane["id"], lane["service"], path_text(lane["path"]), ms(lane["rtt_ms"])
    # An agent of release 1.0 reports no percentiles, loss or rate.
    p50, p99 = ("" if lane.get(key) is None else ms(lane[key]) for key in ("p50_ms", "p99_ms"))
    loss = f"{lane['loss']:.1%} > {lane['residual_loss']:.1%}" if lane.get("loss") else ""
    rate = f"{lane['rate_mbps']:,.2f} Mb/s" if lane.get("rate_mbps") else ""
    limit = "" if lane["max_rtt_ms"] is None else f"{lane['max_rtt_ms']:g} ms"
    sla = f"{limit} violating".strip() if lane["violating"] else limit
    return *planned, p50, p99, loss, rate, lane["address"], lane["connections"], sla


@app.command()
@showing("/v1/rooms")
def rooms(found: list[dict[str, Any]]) -> None:
    """Show the rooms of the whole overlay, and where each is hosted."""
    columns = ("service", "room", "node", "instance", "lanes")
    rows = (
        (*(room[key] for key in columns), ",".join(room["ingresses"]), f"{room['age_s']:.0f} s")
        for room in found
    )
    print_table((*columns, "ingresses", "age"), rows, "There are no rooms.")


@app.command()
def connect(
    service: ServiceName,
    listen: Annotated[str, typer.Option(help="The local address or port.")] = "127.0.0.1:0",
    room: Annotated[
        str | None, typer.Option(help="Reach the same instance as every lane with this room.")
    ] = None,
    near: Annotated[
        list[str] | None,
        typer.Option(metavar="NODE", help="Another ingress of the room. It may be repeated."),
    ] = None,
    as_json: Json = False,
    api: Api = None,
    data_dir: DataDir = None,
) -> None:
    """Hold a lane to SERVICE and offer it on a local port, until interrupted.

    With several agents in --api, separated by commas, it fails over between them.
    """
    from overlane.client import Client

    address = f"127.0.0.1:{listen}" if listen.isdigit() else listen
    try:
        split_address(address)
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    if near and room is None:
        raise InputError("--near: it says where a room's other clients enter, so it needs --room")
    client = Client(*locate(api, data_dir))

    async def serve() -> None:
        async with client, client.lane(service, room=room, near=near) as lane:
            await _offer(lane, address, as_json)

    asyncio.run(run_until_signal(serve()))


async def _offer(lane: "Lane", listen: str, as_json: bool) -> None:
    from overlane.cli.forward import forward

    with forward(listen, lane) as address:
        if as_json:
            print_json(asdict(lane) | {"listen": address})
        else:
            print(f"{lane.service} is on {address} ({_path_and_rtt(lane)}).", end=" ")
            print("Ctrl-C closes the lane.", flush=True)
        await _follow(lane)
    while True:
        with forward(address, lane):
            await _follow(lane)


async def _follow(lane: "Lane") -> None:
    """Returns when the service has come to need other sockets."""
    protocol = lane.protocol
    while lane.protocol == protocol:
        await lane.reopened()
        print(f"The lane was opened again ({_path_and_rtt(lane)}).", file=sys.stderr)


def _path_and_rtt(lane: "Lane") -> str:
    return f"{path_text(lane.path)}, {ms(lane.rtt_ms)}"
