"""Commands about the capacity plan."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from overlane.cli.options import Agent, Json, with_agent
from overlane.cli.output import print_answer, print_json, writing
from overlane.cli.plan_text import print_actions, print_plan
from overlane.errors import NotFoundError, OverlaneError

Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write it as a page.")]

app = typer.Typer(no_args_is_help=True, help="The capacity plan.")


@app.command()
@with_agent
async def show(agent: Agent, report: Report = None, as_json: Json = False) -> None:
    """Show the latest plan."""
    plan = await agent.get("/v1/plan")
    if report:
        from overlane.cli.plan_page import plan_page

        _write(report, plan_page(plan, await agent.get("/v1/plan/problems", id=plan["id"])))
    (print_json if as_json else print_plan)(plan)


@app.command()
@with_agent
async def run(agent: Agent, as_json: Json = False) -> None:
    """Plan now, and show the plan."""
    (print_json if as_json else print_plan)(await agent.request("POST", "/v1/plan"))


@app.command()
@with_agent
async def apply(
    agent: Agent,
    id: Annotated[str | None, typer.Argument(help="Refuse if this is not the latest.")] = None,
    as_json: Json = False,
) -> None:
    """Carry out the latest plan's actions."""
    plan = await agent.request("POST", "/v1/plan/apply", {"id": id})
    (print_json if as_json else print_actions)(plan)
    if any(action["status"] == "failed" for action in plan["actions"]):
        raise typer.Exit(1)


@app.command()
@with_agent
async def export(
    agent: Agent, folder: Annotated[Path, typer.Argument(metavar="DIR")], as_json: Json = False
) -> None:
    """Write the latest plan's problems for `overlane solve`, and the history for `replay`."""
    from overlane.cli.plan_export import REPLAY, as_yaml, replay_files

    problems, notes = {}, []
    try:
        if not (problems := await agent.get("/v1/plan/problems")):
            notes.append("The latest plan has no problems; `overlane plan show` says why.")
    except NotFoundError as error:
        notes.append(str(error))
    try:
        history = await agent.get("/v1/plan/replay")
    except NotFoundError:
        history = {"demand": [], "warnings": ["No replay: this agent's release exports none."]}
    notes += history["warnings"]
    if not problems and not history["demand"]:
        raise OverlaneError("\n".join(notes))
    names = {kind: str(folder / f"{kind}.yaml") for kind in problems}
    for kind, name in names.items():
        _write(Path(name), as_yaml(problems[kind]))
    if history["demand"]:
        for name, text in replay_files(history):
            _write(folder / name, text)
        names["replay"] = str(folder / REPLAY)
    for note in notes:
        print(note, file=sys.stderr)
    print_answer(names, "\n".join(names.values()), as_json)


def _write(file: Path, text: str) -> None:
    with writing(file):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
