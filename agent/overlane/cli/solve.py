"""Commands that work on problem files, with no agent."""

import typer

app = typer.Typer()
