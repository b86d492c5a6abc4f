"""Commands that show the overlay and its health, as one agent sees them."""

import asyncio
import json
import os
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from overlane.cli.options import (
    Agent,
    Api,
    DataDir,
    Json,
    NodeName,
    find_agent,
    segment,
    showing,
    with_agent,
)
from overlane.cli.output import cell, ms, path_text, print_json, print_table
from overlane.errors import UnreachableError

FAILURES_SHOWN = 8  # `status` is a summary; `services` lists them all

app = typer.Typer()


@app.command()
@showing("/v1/members")
def members(found: list[dict[str, Any]]) -> None:
    """Show the members, how each is reached, and what it has granted of its capacity."""
    rows = (
        (
            *(member[key] for key in ("name", "status", "role", "address", "lanes")),
            _used_of_capacity(member, "cpu"),
            _used_of_capacity(member, "memory_mib"),
            ",".join(f"{key}={value}" for key, value in member["labels"].items()),
            member.get("exposure"),  # an older agent does not say
            _way(member),
            _note(member),
        )
        for member in found
    )
    columns = "name status role address lanes cpu memory_mib labels exposure way note"
    print_table(columns.split(), rows)


@app.command()
@with_agent
async def links(agent: Agent, as_json: Json = False) -> None:
    """Show the measured links, and the members that this agent reaches only by a relay."""
    found = await agent.get("/v1/links")
    if as_json:
        print_json(found)
        return
    rows = (
        (link["from"], link["to"], ms(link["rtt_ms"]), f"{link['loss']:.1%}", link.get("way"))
        for link in found
        if link["from"] < link["to"]
    )
    print_table(("between", "and", "rtt", "loss", "way"), rows, "No link has been measured.")
    if relayed := [member for member in await agent.get("/v1/members") if member.get("why")]:
        print()
        print_table(("to", "way", "why"), ((x["name"], _way(x), x["why"]) for x in relayed))


@app.command()
@with_agent
async def route(
    agent: Agent,
    node: NodeName,
    max_rtt_ms: Annotated[float | None, typer.Option(help="The SLA to meet.")] = None,
    as_json: Json = False,
) -> None:
    """Show the path that a lane to NODE would take, beside the direct link."""
    found = await agent.get(f"/v1/routes/{segment(node)}", max_rtt_ms=max_rtt_ms)
    if as_json:
        print_json(found)
        return
    path, direct_ms = found["path"], found["direct_rtt_ms"]
    rows = (
        ("chosen", path_text(path), ms(found["rtt_ms"])),
        ("direct", path_text([path[0], node]), "no link" if direct_ms is None else ms(direct_ms)),
    )
    print_table(("way", "path", "rtt"), rows)


def _used_of_capacity(member: dict[str, Any], resource: str) -> str:
    return f"{cell(member['used'][resource])}/{cell(member['capacity'][resource])}"


def _way(member: dict[str, Any]) -> str | None:
    return f"via:{','.join(via)}" if (via := member.get("via")) else member.get("way")


def _note(member: dict[str, Any]) -> str:
    notes = [state for state in ("draining", "standby") if member[state]]
    if member["exhausted"]:
        notes.append(f"exhausted: {member['exhausted']}")
    if why := member.get("why"):
        notes.append(why)
    return ", ".join(notes)


@app.command()
@showing("/v1/status")
def status(found: dict[str, Any]) -> None:
    """Sum up the overlay, as this agent sees it."""
    plan, failing = found["plan"], found["failing"]
    lines = [
        ("node", "{name}: {role} at {address}, version {version}".format_map(found)),
        ("ready", f"no. {found['not_ready']}" if found["not_ready"] else "yes"),
        *[("trust", "locked")] * found.get("locked", False),
        ("members", _counts(found["members"])),
        ("links", found["links"]),
        ("lanes", "{lanes} entering here, {violating} violating".format_map(found)),
        ("services", found["services"]),
        ("instances", _counts(found["instances"])),
    ]
    for failure in failing[:FAILURES_SHOWN]:
        lines.append(("failing", "{service} on {node}: {error}".format_map(failure)))
    if len(failing) > FAILURES_SHOWN:
        lines.append(("failing", f"{len(failing) - FAILURES_SHOWN} more; see `overlane services`"))
    latest = "{id} by {planner}, {age_s:.0f} s old".format_map(plan) if plan else "none"
    lines.append(("plan", latest))
    for label, value in lines:
        print(f"{label:<11}{cell(value)}")


@app.command()
@with_agent
async def events(
    agent: Agent,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Stay for new ones; --json is then one a line.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show what has happened at this agent lately."""
    if as_json and not follow:
        print_json([event async for event in agent.events(follow=False)])
        return
    async for event in agent.events(follow=follow):
        when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(event["time"]))
        line = f"{when}  {event['kind']:<9} {cell(event['message'])}"
        print(json.dumps(event) if as_json else line, flush=True)
    if follow:
        raise UnreachableError(f"The agent at {agent.url} stopped answering.")


@app.command()
def doctor(
    config: Annotated[
        Path | None, typer.Option(help="Check this config instead, with no agent running.")
    ] = None,
    as_json: Json = False,
    api: Api = None,
    data_dir: DataDir = None,
) -> None:
    """Check ports, reachability, seeds, keys, clocks and drivers. Exits with 1 on a failure."""
    report = asyncio.run(_check_config(config, data_dir) if config else _check_agent(api, data_dir))
    if as_json:
        print_json(report)
    else:
        rows = []
        for finding in report["findings"]:
            rows.append((finding["level"], finding["check"], finding["message"]))
            if finding["advice"]:
                rows.append((" ", " ", f"-> {finding['advice']}"))
        print_table(("result", "check", "finding"), rows)
    if not report["ok"]:
        raise typer.Exit(1)


async def _check_agent(api: str | None, data_dir: Path | None) -> dict[str, Any]:
    async with find_agent(api, data_dir) as agent:
        try:
            return dict(await agent.get("/v1/doctor"))
        except UnreachableError as error:
            hint = "`overlane doctor --config FILE` checks one that does not start."
            raise UnreachableError(f"{error} {hint}") from None


async def _check_config(path: Path, data_dir: Path | None) -> dict[str, Any]:
    from overlane.config import load_config
    from overlane.doctor.preflight import preflight

    config = load_config(path, os.environ, {"data_dir": data_dir} if data_dir else {})
    return (await preflight(config, path)).model_dump()


def _counts(by_status: dict[str, int]) -> str:
    return ", ".join(f"{count} {status}" for status, count in by_status.items() if count) or "none"
