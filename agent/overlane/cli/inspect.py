"""Commands that tell how an agent is doing."""

import typer

app = typer.Typer()
