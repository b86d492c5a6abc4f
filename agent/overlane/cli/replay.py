"""The command that replays recorded demand, with no agent."""

from pathlib import Path
from typing import Annotated

import typer

from overlane.cli.options import Json

app = typer.Typer()


@app.command()
def replay(
    file: Annotated[Path, typer.Argument(help="An overlay and its demand, in YAML or JSON.")],
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page with plots.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="For the lanes' times. By default the file's, or 0.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the planner over recorded demand in virtual time, and show what it would have cost."""
    from overlane.cli.replay_file import replay_file

    raise typer.Exit(replay_file(file, seed, report, as_json))
