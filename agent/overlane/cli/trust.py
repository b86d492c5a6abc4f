"""Commands that lock the overlay, invite and revoke nodes, and change the operators' keys."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from overlane.cli.options import Agent, Json, NodeName, segment, showing, with_agent
from overlane.cli.output import print_answer, print_json, print_table
from overlane.errors import InputError, OverlaneError

_DryRun = Annotated[bool, typer.Option("--dry-run", help="Only show what would be done.")]
_Force = Annotated[bool, typer.Option("--force", help="Even if members are absent or differ.")]

app = typer.Typer()
operators = typer.Typer(no_args_is_help=True, help="Show and change the operators' keys.")


@app.command()
@with_agent
async def lock(
    agent: Agent,
    dry_run: _DryRun = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask on a terminal.")] = False,
    as_json: Json = False,
) -> None:
    """Make the operator's key the root of trust, for good."""
    if as_json:
        print_json(await agent.request("POST", "/v1/lock", {}, dry_run=dry_run))
        return
    found = await agent.request("POST", "/v1/lock", {}, dry_run=True)
    _print_trusted(found)
    if found["absent"]:
        print(f"Absent, and in need of an invite: {', '.join(found['absent'])}.")
    if dry_run:
        return
    asks = not (yes or found["locked"]) and sys.stdin.isatty() and sys.stdout.isatty()
    if asks and not typer.confirm("Trust these, and no longer the cluster key? It is for good"):
        raise OverlaneError("Nothing was locked.")
    members = {each["name"]: each["fingerprint"] for each in found["members"]}
    done = await agent.request("POST", "/v1/lock", {"members": members})
    print("The overlay is locked. Keep a copy of the operator's key.")
    _warn_of_unconfirmed(done)


@app.command()
@with_agent
async def invite(
    agent: Agent,
    name: Annotated[str, typer.Argument(help="The new node's name.")],
    role: Annotated[str, typer.Option(help="server, relay or edge.")] = "server",
    ttl_s: Annotated[float, typer.Option(help="It must be used within this.")] = 3600,
    as_json: Json = False,
) -> None:
    """Print the secret with which one node joins as NAME: `overlane agent --invite ...`."""
    body = {"name": name, "role": role, "ttl_s": ttl_s}
    answer = await agent.request("POST", "/v1/invites", body)
    print_answer(answer, answer["invite"], as_json)
    if answer["replaces"]:
        warning = f"there is a node {name} already; whoever uses this invite takes its place"
        print(f"Warning: {warning}.", file=sys.stderr)


@app.command()
@with_agent
async def revoke(agent: Agent, node: NodeName, as_json: Json = False) -> None:
    """Expel NODE, and cancel every invite for its name."""
    answer = await agent.request("DELETE", f"/v1/members/{segment(node)}")
    print_answer(answer, f"{node} is revoked.", as_json)
    _warn_of_unconfirmed(answer)


@operators.command("list")
@showing("/v1/lock")
def list_trusted(found: dict[str, Any]) -> None:
    """Show the operators' keys, and the nodes that they have certified."""
    if found["locked"]:
        _print_trusted(found)
    else:
        print("The overlay is not locked.")


@operators.command()
def public(
    file: Annotated[Path, typer.Argument(help="From `overlane keygen --operator`.")],
    as_json: Json = False,
) -> None:
    """Print the public half of the operator's key in FILE. It needs no agent."""
    from overlane.config import read_operator_key
    from overlane_protocol.trust.signing import fingerprint, public_text

    key = read_operator_key(file).public
    text = public_text(key)
    print_answer({"key": text, "fingerprint": fingerprint(key)}, text, as_json)


@operators.command()
@with_agent
async def add(
    agent: Agent,
    key: Annotated[str, typer.Argument(help="From `overlane operators public`.")],
    force: _Force = False,
    as_json: Json = False,
) -> None:
    """Trust another operator's KEY."""
    from overlane_protocol.trust.signing import parse_public

    try:
        parse_public(key)  # here too, so that a private key given by mistake goes nowhere
    except ValueError as error:
        raise InputError(f"key: {error}") from None
    answer = await agent.request("POST", "/v1/operators", {"key": key}, force=force)
    print_answer(answer, f"The operator's key {answer['fingerprint']} is trusted.", as_json)


@operators.command()
@with_agent
async def remove(
    agent: Agent,
    fingerprint: Annotated[str, typer.Argument(help="From `overlane operators list`.")],
    dry_run: _DryRun = False,
    force: _Force = False,
    as_json: Json = False,
) -> None:
    """Stop trusting a key, for good. The agent's own key signs anew what that one signed."""
    path = f"/v1/operators/{segment(fingerprint)}"
    answer = await agent.request("DELETE", path, dry_run=dry_run, force=force)
    shown = [x.replace("/", " ", 1) for x in answer["signed_anew"] if not x.startswith("lock/")]
    lines = [f"{'would sign' if dry_run else 'signed'} anew: {each}" for each in shown]
    lines += [] if dry_run else [f"The operator's key {fingerprint} is no longer trusted."]
    print_answer(answer, "\n".join(lines) or "It has signed nothing.", as_json)


def _warn_of_unconfirmed(answer: dict[str, Any]) -> None:
    if names := ", ".join(answer["unconfirmed"]):
        advice = "Each will hear from any member that has; keep one running."
        print(f"Warning: not yet known to have heard: {names}. {advice}", file=sys.stderr)


def _print_trusted(found: dict[str, Any]) -> None:
    rows = [("-", "operator", "-", each["fingerprint"]) for each in found["operators"]]
    rows += [
        (each["name"], each["role"], "yes" if each["plans"] else "no", each["fingerprint"])
        for each in found["members"]
    ]
    print_table(("name", "role", "may plan", "key"), rows)
