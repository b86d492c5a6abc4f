"""The command that shows what instances print."""

import typer

app = typer.Typer()
