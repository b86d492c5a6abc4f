"""Commands that work on problem files, with no agent."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def solve(
    file: Annotated[Path, typer.Argument(help="A problem, in YAML or JSON.")],
    method: Annotated[str, typer.Option(help="One of the kind's methods.")] = "auto",
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="For the whole solve, reading included.")
    ] = 60,
    seed: Annotated[int, typer.Option(help="For methods that draw at random.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole result.")] = False,
) -> None:
    """Solve a problem file. Ctrl-C gives the best answer so far."""
    from overlane.cli.output import print_table
    from overlane.solvers import frame

    run = frame.start(time_limit, seed, lambda best, bound: None)
    kind, problem = frame.load(file)
    result = frame.checked_result(kind, problem, method, run)
    if as_json:
        print(result.model_dump_json(indent=2))
    else:
        print(result.status, result.reason or result.objective)
        for block in kind.summary(problem, result) if result.objective is not None else ():
            if isinstance(block, str):
                print(block)
            else:
                print_table(block.columns, block.rows)
    raise typer.Exit({"infeasible": 3, "unknown": 1}.get(result.status, 0))


@app.command(
    add_help_option=False,
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
)
def generate(context: typer.Context) -> None:
    """Write a random problem of a kind, as its paper generates them."""
    from overlane.cli.generate import generate_from

    generate_from(context.args)
