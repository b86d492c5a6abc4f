"""Commands that change the catalog, and show its services and its leases."""

import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from overlane.cli import rollouts
from overlane.cli.options import Agent, Json, NodeName, ServiceName, segment, showing, with_agent
from overlane.cli.output import cell, print_answer, print_json, print_table
from overlane.errors import InputError

app = typer.Typer()
delete = typer.Typer(no_args_is_help=True, help="Delete from the catalog.")
app.add_typer(delete, name="delete")


@app.command()
@with_agent
async def apply(
    agent: Agent,
    file: Path,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")] = False,
    wait: rollouts.Wait = False,
    timeout_s: rollouts.Timeout = None,
    as_json: Json = False,
) -> None:
    """Write the services and leases of FILE to the catalog. Others stay as they are."""
    from overlane.files.documents import read_model
    from overlane.model.catalog import Catalog

    rollouts.check_flags(wait=wait, timeout_s=timeout_s)
    if wait and dry_run:
        raise InputError("--wait: a dry run has no rollout to wait for")
    catalog = read_model(Catalog, file).model_dump(mode="json", exclude_defaults=True)
    changes = await agent.request("POST", "/v1/catalog", catalog, dry_run=dry_run, try_now=wait)
    for change in () if as_json else changes:
        _print_applied(change, dry_run=dry_run)
    outcomes = await _wait(agent, changes, timeout_s, quiet=as_json) if wait else {}
    if as_json:
        print_json(changes)
    rollouts.exit_with(outcomes)


@app.command()
@with_agent
async def rollback(
    agent: Agent,
    service: ServiceName,
    wait: rollouts.Wait = False,
    timeout_s: rollouts.Timeout = None,
    as_json: Json = False,
) -> None:
    """Restore the version of SERVICE before its latest change, or else its last good one."""
    rollouts.check_flags(wait=wait, timeout_s=timeout_s)
    change = await agent.request("POST", f"/v1/services/{segment(service)}/rollback", try_now=wait)
    if not as_json:
        _print_change(change, "rolled back", _differences(change))
    outcomes = await _wait(agent, [change], timeout_s, quiet=as_json) if wait else {}
    if as_json:
        print_json(change)
    rollouts.exit_with(outcomes)


async def _wait(
    agent: Agent, changes: list[dict[str, Any]], timeout_s: float | None, *, quiet: bool
) -> dict[str, rollouts.Progress]:
    """Each service's change gets its outcome too."""
    by_name = {x["key"].partition("/")[2]: x for x in changes if x["key"].startswith("service/")}
    outcomes = await rollouts.wait_for(agent, by_name, timeout_s, quiet=quiet)
    for name, progress in outcomes.items():
        by_name[name]["progress"] = progress
    return outcomes


def _print_applied(change: dict[str, Any], *, dry_run: bool) -> None:
    if dry_run:
        details = [*_differences(change), *_hosts(change)]
        _print_change(change, f"would be {change['change']}", details)
        return
    _print_change(change, change["change"], ())
    if not change["hosts"]:
        for line in _hosts(change):
            print(f"  {cell(line)}", file=sys.stderr)


def _print_change(change: dict[str, Any], what: str, details: Iterable[str]) -> None:
    print(change["key"], what, flush=True)
    for line in details:
        print(f"  {cell(line)}", flush=True)
    for warning in change["warnings"]:
        print(f"warning: {change['key']}: {warning}", file=sys.stderr)


def _differences(change: dict[str, Any]) -> Iterator[str]:
    for difference in change["differences"]:
        before = "" if change["change"] == "created" else f"{_value_text(difference['before'])} -> "
        yield f"{difference['field']}: {before}{_value_text(difference['after'])}"


def _hosts(change: dict[str, Any]) -> Iterator[str]:
    if change["hosts"]:
        yield f"could run on {', '.join(change['hosts'])}"
    by_reason: dict[str, list[str]] = {}
    for node, why in change["reasons"].items():
        by_reason.setdefault(why, []).append(node)
    for why, nodes in by_reason.items():
        yield f"could not run on {', '.join(nodes)}: {why}"


def _host_text(node: str, report: dict[str, Any]) -> str:
    count = report.get("count", 1)  # an older agent gives none
    several = f", {count} instances" if count > 1 else ""
    return f"{node} ({report['status']}{several})"


def _value_text(value: object) -> str:
    if value is None:
        return "(not set)"
    return cell(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


@app.command()
@showing("/v1/services")
def services(found: list[dict[str, Any]]) -> None:
    """Show the services, their instances and their rollouts."""
    rows = (
        (
            *(service.get(key) for key in ("name", "protocol", "priority", "max_rtt_ms")),
            sum(instance["lanes"] for instance in service["instances"].values()),
            ", ".join(_host_text(*each) for each in service["instances"].items()),
            rollouts.summary(service["progress"]) if "progress" in service else None,
        )
        for service in found
    )
    columns = ("name", "protocol", "priority", "max_rtt_ms", "lanes", "instances", "rollout")
    print_table(columns, rows, "There are no services; `overlane apply FILE` adds some.")
    for service in found:
        progress = service.get("progress")  # an older agent has none
        for line in rollouts.details(service["name"], progress) if progress else ():
            print(line)
        for node, instance in service["instances"].items():
            said = progress and progress["errors"].get(node)
            if instance.get("error") and not (said and said in instance["error"]):
                print(f"{service['name']} on {node}: {cell(instance['error'])}")


@app.command()
@showing("/v1/leases")
def leases(found: list[dict[str, Any]]) -> None:
    """Show the leases: their use, shadow price, blocking, revenue and cost."""
    rows = (
        (
            " - ".join(lease["between"]),
            f"{cell(lease['used_mbps'])}/{cell(lease['capacity_mbps'])}",
            *(float(f"{lease[key]:.3g}") for key in ("offered_mbps", "shadow_price")),
            f"{lease['blocking']:.1%}",
            *(float(f"{lease[key]:.4g}") for key in ("revenue_per_hour", "cost_per_hour")),
        )
        for lease in found
    )
    columns = ("between", "mbps", "offered", "shadow_price", "blocking", "revenue/h", "cost/h")
    print_table(columns, rows, "There are no leases; `overlane apply FILE` adds some.")


@delete.command("service")
@with_agent
async def delete_service(agent: Agent, name: ServiceName, as_json: Json = False) -> None:
    """Delete a service. Its lanes close and its instances stop."""
    answer = await agent.request("DELETE", f"/v1/services/{segment(name)}")
    print_answer(answer, f"service/{name} deleted", as_json)


@delete.command("lease")
@with_agent
async def delete_lease(agent: Agent, a: NodeName, b: NodeName, as_json: Json = False) -> None:
    """Delete the lease between A and B. Their link becomes free and best effort."""
    answer = await agent.request("DELETE", f"/v1/leases/{segment(a)}/{segment(b)}")
    print_answer(answer, f"lease/{'/'.join(sorted((a, b)))} deleted", as_json)
