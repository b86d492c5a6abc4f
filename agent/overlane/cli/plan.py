"""Commands about the capacity plan."""

from typing import TYPE_CHECKING, Any

import typer

from overlane.cli.output import print_json, print_table
from overlane.cli.target import Json, with_agent

if TYPE_CHECKING:
    from overlane.connection import AgentConnection

app = typer.Typer(no_args_is_help=True, help="The capacity plan.")


@app.command()
@with_agent
async def show(agent: "AgentConnection", as_json: Json = False) -> None:
    """Show the latest plan."""
    (print_json if as_json else print_plan)(await agent.get("/v1/plan"))


@app.command()
@with_agent
async def run(agent: "AgentConnection", as_json: Json = False) -> None:
    """Plan now, and show the plan."""
    (print_json if as_json else print_plan)(await agent.request("POST", "/v1/plan"))


def print_plan(plan: dict[str, Any]) -> None:
    result = plan["results"]["placement"]
    print(
        f"Plan {plan['id']}, by {plan['planner']}: {len(result['lanes'])} lanes on "
        f"{len(result['instances'])} hosts, {len(result['refused'])} refused ({result['status']})."
    )
    rows = ((node, ", ".join(services)) for node, services in result["instances"].items())
    print_table(("node", "instances"), rows, "No lane is open.")
