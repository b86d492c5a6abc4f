"""Commands for experiments: offering load, writing testbeds, and changing their links."""

import asyncio
import shlex
import sys
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from overlane.cli.options import Agent, Json, LatencyFile, find_agent, segment, with_agent
from overlane.cli.output import ms, print_answer, print_json, print_table
from overlane.cli.process import run_until_signal
from overlane.errors import InputError

if TYPE_CHECKING:
    from overlane.testbed.links import EmulatedLinks

REPORT_EVERY_S = 10  # enough arrivals for a line of progress to mean something

app = typer.Typer()
testbed = typer.Typer(
    no_args_is_help=True, help="Write a compose testbed or real hosts' configs; disturb links."
)
app.add_typer(testbed, name="testbed")

_Dir = Annotated[
    Path | None, typer.Option("--dir", help="The testbed's folder; by default . or else docker.")
]


@app.command()
@with_agent
async def load(
    agent: Agent,
    services: Annotated[list[str] | None, typer.Argument(help="By default, all.")] = None,
    rate_per_s: Annotated[float, typer.Option(help="Mean arrivals, in all.")] = 1,
    holding_s: Annotated[float, typer.Option(help="The mean life of a lane.")] = 10,
    swing: Annotated[float, typer.Option(help="How far the day's rate strays, 0 to 1.")] = 0.5,
    speed: Annotated[float, typer.Option(help="Modelled seconds in a real one.")] = 1,
    duration_s: Annotated[float | None, typer.Option(help="By default, until Ctrl-C.")] = None,
    seed: int = 0,
    traffic: Annotated[bool, typer.Option("--traffic", help="Send bytes on each lane.")] = False,
    room_size: Annotated[int, typer.Option(help="So many arrivals in a row share a room.")] = 0,
    also: Annotated[
        list[str] | None,
        typer.Option(help="Another agent's API to share the demand; may be repeated."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Open and close lanes at random, with a daily shape. Times are modelled ones."""
    from overlane.files.validation import parse
    from overlane.testbed.load import Demand, LoadCounts, offer_load

    for name in services or ():
        await agent.get(f"/v1/services/{segment(name)}")
    services = services or [service["name"] for service in await agent.get("/v1/services")]
    if not services:
        raise InputError("There are no services to ask for; `overlane apply FILE` adds some.")
    shape = {"rate_per_s": rate_per_s, "holding_s": holding_s, "swing": swing, "speed": speed}
    run = {"services": services, "duration_s": duration_s, "seed": seed, "traffic": traffic}
    demand, counts = (
        parse(Demand, shape | run | {"room_size": room_size}, "the flags"),
        LoadCounts(),
    )

    async with AsyncExitStack() as stack:
        others = [await stack.enter_async_context(find_agent(api, None)) for api in also or ()]
        work = asyncio.create_task(run_until_signal(offer_load(demand, [agent, *others], counts)))
        while not work.done():
            await asyncio.wait([work], timeout=REPORT_EVERY_S)
            if not as_json:
                refused = f"{counts.refused.total()} refused ({counts.blocking:.1%})"
                print(f"{counts.admitted} admitted, {refused}, {counts.failed} failed", flush=True)
    work.result()
    if as_json:
        print_json(counts.as_json())


@testbed.command()
def write(
    folder: Path,
    latency: LatencyFile = None,
    nodes: Annotated[int, typer.Option(min=2, max=500, help="How many agents.")] = 8,
    image: Annotated[
        str | None, typer.Option(help="The agents' image; by default, the one built locally.")
    ] = None,
    locked: Annotated[
        bool, typer.Option("--locked", help="Lock the overlay once every node has joined.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Write a compose project: agents on emulated links, demand, Prometheus and Grafana."""
    from overlane.files.latency import read_latency
    from overlane.testbed.cities import city_latencies
    from overlane.testbed.compose import write_project
    from overlane.testbed.topology import choose_topology

    latencies = read_latency(latency) if latency else city_latencies(nodes)
    services = write_project(folder, choose_topology(latencies, nodes), image, locked=locked)
    warnings = list(latencies.warnings)
    if len(services) < nodes:
        warnings.append(f"only {len(services)} places are linked to each other, not {nodes}")
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if as_json:
        print_json({"services": services})
        return
    print_table(("node", "compose service"), services.items())
    print(f"\nStart it with: cd {shlex.quote(str(folder))} && docker compose up -d")


@testbed.command()
@with_agent
async def lock(
    agent: Agent,
    nodes: Annotated[int, typer.Option(min=1, help="How many members to wait for.")],
    within_s: Annotated[float, typer.Option(min=0, help="Give up after this.")] = 300,
    as_json: Json = False,
) -> None:
    """Lock the overlay, for good, as soon as so many nodes are members."""
    from overlane.testbed.lock import lock_when_joined

    found = await lock_when_joined(agent, nodes, within_s)
    names = [each["name"] for each in found["members"]]
    if len(names) < nodes:
        warning = f"only {len(names)} of {nodes} nodes are certified; the others need an invite"
        print(f"Warning: {warning}", file=sys.stderr)
    print_answer(found, f"The overlay is locked, and trusts {', '.join(names)}.", as_json)


@testbed.command()
def hosts(
    host_list: Path,
    folder: Path,
    key_file: Annotated[
        Path | None, typer.Option(help="The key of an overlay that already runs.")
    ] = None,
    locked: Annotated[
        bool, typer.Option("--locked", help="For an overlay that is locked: no cluster key.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Write a config, key and systemd unit for each real machine in HOST_LIST."""
    from overlane.testbed.hosts import write_hosts

    written = write_hosts(host_list, folder, key_file, locked=locked)
    folders = {name: str(path) for name, path in written.folders.items()}
    if as_json:
        print_json({"folders": folders, "new_key": written.new_key})
        return
    print_table(("node", "folder"), folders.items())
    key = "A new cluster key was made" if written.new_key else "The existing cluster key was kept"
    if len(written.keyless) == len(folders):
        key = "No cluster key was written, so a new host needs an invite"
    print(f"\n{key}. Copy each folder to its host as /etc/overlane.")


@testbed.command()
def cut(a: str, b: str, folder: _Dir = None, as_json: Json = False) -> None:
    """Drop everything between the nodes A and B."""
    links = _links(folder)
    _print_link(links, links.cut(a, b), as_json)


@testbed.command()
def slow(
    a: str,
    b: str,
    by_ms: Annotated[float, typer.Option(help="Added to the usual round trip.")] = 200,
    folder: _Dir = None,
    as_json: Json = False,
) -> None:
    """Lengthen the round trip between the nodes A and B."""
    links = _links(folder)
    _print_link(links, links.slow(a, b, by_ms), as_json)


@testbed.command()
def heal(
    a: Annotated[str | None, typer.Argument()] = None,
    b: Annotated[str | None, typer.Argument()] = None,
    folder: _Dir = None,
    as_json: Json = False,
) -> None:
    """Restore the link between the nodes A and B, or with no names every link."""
    links = _links(folder)
    if a is not None and b is not None:
        _print_link(links, links.heal(a, b), as_json)
    elif a is not None:
        raise InputError("Name both ends of a link, or neither to heal every link.")
    else:
        links.heal_all()
        print_answer({"healed": "all"}, "Every link is restored.", as_json)


def _links(folder: Path | None) -> "EmulatedLinks":
    from overlane.testbed.links import BASELINE, EmulatedLinks

    usual = (path for path in (Path(), Path("docker")) if (path / BASELINE).exists())
    return EmulatedLinks(folder or next(usual, Path()))


def _print_link(links: "EmulatedLinks", pair: tuple[str, str], as_json: bool) -> None:
    link = links.current()[pair]
    text = f"{pair[0]} - {pair[1]}: {'cut' if link.loss == 1 else ms(link.rtt_ms)}"
    print_answer({"from": pair[0], "to": pair[1], **link._asdict()}, text, as_json)
