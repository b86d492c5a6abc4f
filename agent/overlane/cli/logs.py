"""The command that shows what a service's instances printed."""

import json
import sys
from typing import Annotated, Any

import typer

from overlane.cli.options import Agent, Json, ServiceName, segment, with_agent
from overlane.cli.output import print_json

app = typer.Typer()


@app.command()
@with_agent
async def logs(
    agent: Agent,
    service: ServiceName,
    node: Annotated[str | None, typer.Option(help="Only this node's instances.")] = None,
    instance: Annotated[
        int | None, typer.Option(min=1, help="Only the instance of this number on each node.")
    ] = None,
    lines: Annotated[
        int | None, typer.Option("--lines", "-n", min=0, help="How many of the latest [200].")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Keep printing; with --json, an object a line.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show what the instances of SERVICE printed, on every node, running or not."""
    path = f"/v1/services/{segment(service)}/logs"
    query = {"node": node, "instance": instance, "lines": lines}
    if follow:
        async with agent.open("GET", f"{path}/stream", None, **query) as response:
            async for event in response.content:
                if event.startswith(b"data:"):
                    line = json.loads(event.removeprefix(b"data:"))
                    print(json.dumps(line) if as_json else _log_line(line), flush=True)
        return
    found = await agent.get(path, **query)
    for name, why in found["unreachable"].items():
        print(f"The lines of {name} are missing: {why}.", file=sys.stderr)
    if as_json:
        print_json(found["lines"])
    elif found["lines"]:
        print(*map(_log_line, found["lines"]), sep="\n")
    elif lines != 0:
        print(f"No instance of {service} has printed anything.", file=sys.stderr)


def _log_line(line: dict[str, Any]) -> str:
    """Drops control characters, by which an instance could drive the reader's terminal."""
    text = "".join(c if c.isprintable() or c == "\t" else " " for c in line["text"])
    number = line.get("instance", 1)  # an older agent gives none
    origin = line["node"] if number == 1 else f"{line['node']}/{number}"
    return f"{origin} {'|' if line['source'] == 'instance' else '*'} {text}"
