"""Showing a rollout's progress, and waiting for its outcome."""

import asyncio
import sys
import time
from collections.abc import Collection, Iterator
from typing import Annotated, Any

import typer

from overlane.cli.options import Agent, segment
from overlane.cli.output import cell
from overlane.errors import InputError, NotFoundError, RefusedError

POLL_S = 0.2  # about how often an agent steps its rollouts
BLOCKED_S = 3.0  # until then, the agent may only have yet to hear of a node or its free resources
MAX_ASKED_ALONE = 10  # for more services, one request for all of them is cheaper

Wait = Annotated[
    bool, typer.Option("--wait", help="Wait for the rollout, and exit with 1 if it fails.")
]
Timeout = Annotated[
    float | None,
    typer.Option("--timeout-s", "--timeout", min=0, help="With --wait, give up after so long."),
]
Progress = dict[str, Any]


def check_flags(*, wait: bool, timeout_s: float | None) -> None:
    if timeout_s is not None and not wait:
        raise InputError("--timeout-s: expected --wait as well")


def summary(progress: Progress) -> str:
    state = progress["state"]
    counted = state in ("canary", "rolling", "partial")
    return f"{state} {progress['ready']}/{progress['total']}" if counted else str(state)


def details(name: str, progress: Progress) -> Iterator[str]:
    """A line for each error, and one that says what serves."""
    verbs = {"failed": "failed", "blocked": "cannot be tried"}
    verb = verbs.get(progress["state"], "has not replaced the old")
    for node, why in progress["errors"].items():
        yield f"{name}: the new version {verb} on {cell(node)}: {cell(why)}"
    if progress["last_good"] and progress["state"] in ("failed", "blocked"):
        yield f"{name}: the last good version stays in force"


async def wait_for(
    agent: Agent, names: Collection[str], timeout_s: float | None, *, quiet: bool
) -> dict[str, Progress]:
    """The last progress of each service, once all have an outcome or the time is up."""
    began, left = time.monotonic(), set(names)
    latest: dict[str, Progress] = {}
    since: dict[str, float] = {}
    declared: dict[str, dict[str, Any]] = {}
    while left:
        found, now = await _fetch(agent, left), time.monotonic()
        for name in sorted(left):
            progress = _progress_of(name, found.get(name), declared)
            if progress != latest.get(name):
                if not quiet and progress["state"] != "blocked":
                    where = ", ".join(progress["nodes"])
                    print(f"{name}: {summary(progress)}{where and f' on {where}'}", flush=True)
                if progress["state"] != latest.get(name, {}).get("state"):
                    since[name] = now
                latest[name] = progress
            blocked = progress["state"] == "blocked" and now - since[name] >= BLOCKED_S
            if blocked or progress["state"] in ("done", "partial", "failed", "replaced"):
                left.remove(name)
        if timeout_s is not None and now - began >= timeout_s:
            break
        await asyncio.sleep(POLL_S if left else 0)
    return latest


def exit_with(outcomes: dict[str, Progress]) -> None:
    for name, progress in outcomes.items():
        for line in details(name, progress):
            print(line, file=sys.stderr)
        if progress["state"] == "replaced":
            print(f"{name}: it was changed or deleted meanwhile", file=sys.stderr)
        elif progress["state"] == "failed" and not progress["errors"]:
            print(f"{name}: it fails on every host; `overlane services` says why", file=sys.stderr)
        elif progress["state"] in ("waiting", "canary", "rolling"):
            print(f"{name}: the time is up, and the rollout goes on", file=sys.stderr)
    if any(progress["state"] != "done" for progress in outcomes.values()):
        raise typer.Exit(1)


async def _fetch(agent: Agent, names: Collection[str]) -> dict[str, dict[str, Any]]:
    if len(names) <= MAX_ASKED_ALONE:
        try:
            return {name: await agent.get(f"/v1/services/{segment(name)}") for name in names}
        except NotFoundError:
            pass  # the list shows which are left
    return {service["name"]: service for service in await agent.get("/v1/services")}


def _progress_of(
    name: str, service: dict[str, Any] | None, declared: dict[str, dict[str, Any]]
) -> Progress:
    """Another write's outcome must not be taken for that of ours."""
    if service and "progress" not in service:
        raise RefusedError("The change was written, but this agent is too old for --wait.")
    keys = {k: value for k, value in (service or {}).items() if k not in ("instances", "progress")}
    if service is None or declared.setdefault(name, keys) != keys:
        return {"state": "replaced", "nodes": [], "errors": {}, "last_good": False}
    return dict(service["progress"])
