"""Commands that work on problems and replays, with no agent."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from overlane.cli.options import Json
from overlane.cli.output import print_json
from overlane.errors import InputError, suggest

Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Also write a page with plots.")
]

app = typer.Typer()


@app.command()
def solve(
    file: Annotated[Path, typer.Argument(help="A problem, in YAML or JSON.")],
    method: Annotated[str, typer.Option(help="One of the kind's methods.")] = "auto",
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="For the whole solve, reading included.")
    ] = 60,
    report: Report = None,
    seed: Annotated[int, typer.Option(help="For methods that draw at random.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole result.")] = False,
) -> None:
    """Solve a problem file. Ctrl-C gives the best answer so far."""
    gc.set_threshold(200_000)  # a large problem is millions of objects, and none is garbage
    from overlane.cli.solve_file import SolveMonitor, solve_file

    raise typer.Exit(solve_file(file, method, SolveMonitor(time_limit, seed), report, as_json))


@app.command()
def replay(
    file: Annotated[Path, typer.Argument(help="An overlay and its demand, in YAML or JSON.")],
    report: Report = None,
    seed: Annotated[
        int | None, typer.Option(help="For the lanes' times. By default the file's, or 0.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the planner over recorded demand in virtual time, and show what it would have cost."""
    from overlane.cli.replay_file import replay_file

    raise typer.Exit(replay_file(file, seed, report, as_json))


@app.command(
    add_help_option=False,
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
)
def generate(context: typer.Context) -> None:
    """Write a random problem of a kind, as its paper generates them, or a replay."""
    from overlane.cli.generate import generate_from

    generate_from(context.args)


@app.command()
def schema(
    name: Annotated[
        str, typer.Argument(help="A kind of problem, `replay`, `catalog` or `config`.")
    ],
    _: Annotated[bool, typer.Option("--json", hidden=True)] = False,
) -> None:
    """Print the JSON Schema of a kind of file, for an editor."""
    from overlane.config import Config
    from overlane.files.schema import json_schema
    from overlane.model.base import Model
    from overlane.model.catalog import Catalog
    from overlane.replay.keys import ReplayFile
    from overlane.solvers.runner import KINDS, kind_named

    models: dict[str, type[Model]] = {"replay": ReplayFile, "catalog": Catalog, "config": Config}
    if name in models:
        print_json(json_schema(models[name]))
    elif name in KINDS:
        found = json_schema(kind_named(name).problem)
        print_json(found | {"required": sorted({"kind", *found.get("required", ())})})
    else:
        known = [*KINDS, *models]
        raise InputError(f"No schema {name!r} (there are {', '.join(known)}){suggest(name, known)}")
