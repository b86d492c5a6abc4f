"""The entry point: every command, and how failures reach the user.

Commands import what they need when they run, so that `--help` and the quick ones stay quick.
"""

import io
import json
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from overlane.cli import (
    agent,
    catalog,
    lanes,
    logs,
    maintenance,
    overlay,
    plan,
    solve,
    testbed,
    trust,
)
from overlane.errors import InputError, OverlaneError, RefusedError

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for commands in (agent, overlay, catalog, logs, lanes, maintenance, trust, solve, testbed):
    app.add_typer(commands.app)
app.add_typer(maintenance.keys, name="keys")
app.add_typer(trust.operators, name="operators")
app.add_typer(plan.app, name="plan")


def _show_version(given: bool) -> None:
    if given:
        print(f"overlane {version('overlane')}")
        raise typer.Exit


@app.callback()
def _overlane(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """A service overlay that keeps latency promises and plans its own capacity."""


def main() -> None:
    # The solvers' matrices are small, and OpenBLAS's threads only slow them down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="overlane")
    except OverlaneError as error:
        reasons = error.reasons if isinstance(error, RefusedError) else {}
        if "--json" in sys.argv:
            print(json.dumps({"error": str(error)} | ({"reasons": reasons} if reasons else {})))
        print(error, *(f"  {n}: {why}" for n, why in reasons.items()), sep="\n", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
