"""How a command finds its agent, and the options that all such commands share."""

import asyncio
import inspect
import json
import os
from collections.abc import Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from overlane.connection import AgentConnection

DEFAULT_API = "127.0.0.1:7601"
USUAL_DATA_FOLDERS = (Path("data"), Path("/var/lib/overlane"))

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
_Api = Annotated[
    str | None, typer.Option(envvar="OVERLANE_API", help=f"The agent's API [{DEFAULT_API}].")
]
_DataDir = Annotated[
    Path | None,
    typer.Option(
        envvar="OVERLANE_DATA_DIR", help="A local agent's folder, for its address and token."
    ),
]


def find_agent(api: str | None, data_dir: Path | None) -> "AgentConnection":
    from overlane.connection import AgentConnection
    from overlane.model.files import read_text

    token = os.environ.get("OVERLANE_TOKEN")
    if not token and (token_file := os.environ.get("OVERLANE_TOKEN_FILE")):
        token = read_text(Path(token_file))
    for folder in [data_dir] if data_dir else USUAL_DATA_FOLDERS:
        with suppress(OSError, ValueError, KeyError):
            api = api or json.loads((folder / "addresses.json").read_text())["api"]
        with suppress(OSError, ValueError):
            token = token or (folder / "token").read_text()
    return AgentConnection(api or DEFAULT_API, (token or "").strip())


def with_agent(command: Callable[..., Coroutine[Any, Any, None]]) -> Callable[..., None]:
    """Makes a command of a coroutine whose first parameter is the connection to the agent."""

    def run(api: str | None, data_dir: Path | None, **arguments: object) -> None:
        async def connected() -> None:
            async with find_agent(api, data_dir) as agent:
                await command(agent, **arguments)

        asyncio.run(connected())

    _, *own = inspect.signature(command).parameters.values()
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in (("api", _Api), ("data_dir", _DataDir))
    ]
    run.__dict__["__signature__"] = inspect.Signature([*own, *shared])
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    return run
