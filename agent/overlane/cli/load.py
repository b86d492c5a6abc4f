"""The command that offers demand to an overlay."""

import typer

app = typer.Typer()
