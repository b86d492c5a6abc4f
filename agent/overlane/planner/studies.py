"""The slow part of unattended planning, which runs in the background. Plans carry its results."""

import asyncio
import json
import time
from typing import Any, NamedTuple

from overlane.config import PlanConfig
from overlane.errors import OverlaneError
from overlane.planner.actions import FROM_STUDIES, Action
from overlane.planner.launcher import DECIDING_KIND, NO_PROBLEMS, Job, failed_result, run_worker
from overlane.runtime.tasks import Tasks

REST = 5  # times as long as a study ran, so that studies take a sixth of a core at most

Fields = dict[str, Any]


class Findings(NamedTuple):
    """What one round of studies gave."""

    actions: list[Action]
    notes: list[str]
    skipped: dict[str, str]
    results: dict[str, Any]
    problems: bytes


class Studies:
    """Owns the latest studies, and the worker that makes the next."""

    def __init__(self, config: PlanConfig, tasks: Tasks) -> None:
        self.latest = Findings([], [], {}, {}, NO_PROBLEMS)
        self.made = False
        self.unpublished = False  # they have ended, and no plan has their actions yet
        self._config = config
        self._tasks = tasks
        self._published: list[Action] = []
        self._running: asyncio.Task[None] | None = None
        self._due_at = 0.0

    def start_if_due(self, snapshot: bytes, decided: list[Action], began_at: float) -> None:
        """`began_at` is when the plan with that snapshot began."""
        if began_at >= self._due_at and (self._running is None or self._running.done()):
            job = Job("study", snapshot, decided=json.dumps(decided))
            self._running = self._tasks.spawn(self._run(job, began_at))

    def take_from(self, plan: Fields, problems: bytes, began_at: float) -> list[Action]:
        """From a whole plan. Returns the actions of the studies before."""
        self.cancel()
        # Its notes do not say which part wrote them, so the last background study's stay.
        self._keep(plan | {"notes": self.latest.notes}, problems, began_at)
        return self._publish()

    def add_to(self, plan: Fields, found: Findings, *, with_actions: bool) -> list[Action]:
        """Their actions go into one plan only. Returns those of the studies before."""
        own = plan["results"].keys() | plan["skipped"].keys()
        plan["results"] |= {kind: x for kind, x in found.results.items() if kind not in own}
        plan["skipped"] |= {kind: x for kind, x in found.skipped.items() if kind not in own}
        plan["notes"] += [note for note in found.notes if note not in plan["notes"]]
        if not (with_actions and self.unpublished and found is self.latest):
            return []
        asleep = {x["node"] for x in plan["actions"] if x["action"] == "standby"}
        plan["actions"] += [x for x in found.actions if x.get("to", x.get("node")) not in asleep]
        return self._publish()

    def cancel(self) -> None:
        if self._running:
            self._running.cancel()
        self._running, self.unpublished = None, False

    async def _run(self, job: Job, began_at: float) -> None:
        try:
            fields, problems = await run_worker(job, self._config.time_limit_s)
        except OverlaneError as error:
            fields, problems = failed_answer(job, error)
        self._keep(fields, problems, began_at)
        self.unpublished = True

    def _keep(self, fields: Fields, problems: bytes, began_at: float) -> None:
        skipped, results = (
            {kind: x for kind, x in fields[key].items() if kind != DECIDING_KIND}
            for key in ("skipped", "results")
        )
        actions = [x for x in fields["actions"] if x["action"] in FROM_STUDIES]
        self.latest = Findings(actions, fields["notes"], skipped, results, problems)
        self.made, now = True, time.monotonic()
        # Only regular plans start one, and a period's length varies a little.
        self._due_at = max(began_at + 0.5 * self._config.every_s, now + REST * (now - began_at))

    def _publish(self) -> list[Action]:
        earlier, self._published = self._published, self.latest.actions
        self.unpublished = False
        return earlier


def failed_answer(job: Job, error: OverlaneError) -> tuple[Fields, bytes]:
    """In place of the answer of a worker that gave none."""
    nothing = {"thin": True, "history_s": 0, "today": None, "proposed": None}
    kind = DECIDING_KIND if job.verb == "decide" else "placement"
    results = {kind: failed_result(kind, str(error))}
    return nothing | {"actions": [], "notes": [], "skipped": {}, "results": results}, NO_PROBLEMS
