"""Commands that write and disturb testbeds."""

import typer

app = typer.Typer()
