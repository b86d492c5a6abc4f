"""The command that lists rooms."""

from typing import Any

import typer

from overlane.cli.options import showing
from overlane.cli.output import print_table

app = typer.Typer()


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
