"""Commands that read and change the catalog."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from overlane.cli.output import print_json, print_table
from overlane.cli.target import Json, with_agent

if TYPE_CHECKING:
    from overlane.connection import AgentConnection

app = typer.Typer()
delete = typer.Typer(no_args_is_help=True, help="Delete from the catalog.")
app.add_typer(delete, name="delete")


@app.command()
@with_agent
async def apply(
    agent: "AgentConnection",
    file: Path,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")] = False,
    as_json: Json = False,
) -> None:
    """Write the services and leases of FILE to the catalog. Others stay as they are."""
    from overlane.model.catalog import Catalog
    from overlane.model.files import read_model

    catalog = read_model(Catalog, file).model_dump(mode="json", exclude_defaults=True)
    changes = await agent.request("POST", "/v1/catalog", catalog, dry_run=dry_run)
    if as_json:
        print_json(changes)
        return
    for change in changes:
        print(change["key"], *["would be"] * dry_run, change["change"])


@app.command()
@with_agent
async def services(agent: "AgentConnection", as_json: Json = False) -> None:
    """Show the services and their instances."""
    found = await agent.get("/v1/services")
    if as_json:
        print_json(found)
        return
    rows = (
        (
            *(service.get(key) for key in ("name", "protocol", "priority", "max_rtt_ms")),
            sum(instance["lanes"] for instance in service["instances"].values()),
            ", ".join(f"{node} ({x['status']})" for node, x in service["instances"].items()),
        )
        for service in found
    )
    columns = ("name", "protocol", "priority", "max_rtt_ms", "lanes", "instances")
    print_table(columns, rows, "There are no services; `overlane apply FILE` adds some.")


@delete.command("service")
@with_agent
async def delete_service(agent: "AgentConnection", name: str, as_json: Json = False) -> None:
    """Delete a service. Its lanes close and its instances stop."""
    from overlane.connection import segment

    answer = await agent.request("DELETE", f"/v1/services/{segment(name)}")
    if as_json:
        print_json(answer)
    else:
        print(f"service/{name} deleted")
