"""Applying a plan, at the planner: one at a time, and each action once."""

import asyncio
import json
import logging
from itertools import groupby

from overlane.errors import NotFoundError, OverlaneError, RefusedError
from overlane.mesh.view import View
from overlane.planner.actions import Action, action, confirmed, idempotency_key, subject_of
from overlane.planner.executor import ActionExecutor
from overlane.planner.plans import Plans, why_stale
from overlane.runtime.events import EventLog
from overlane.state.catalog import LiveCatalog
from overlane_protocol.calls import PackedPlan

NO_PLAN = "There is no plan yet; `overlane plan run` makes one."


class PlanApplier:
    """Refuses a stale plan, passes the due actions to the executor, and records their status."""

    def __init__(
        self,
        view: View,
        catalog: LiveCatalog,
        plans: Plans,
        executor: ActionExecutor,
        events: EventLog,
    ) -> None:
        self._view = view
        self._catalog = catalog
        self._plans = plans
        self._executor = executor
        self._events = events
        self._applying = asyncio.Lock()
        self._waking = asyncio.Lock()

    async def apply(self, id: str | None, earlier: list[Action] | None = None) -> PackedPlan:
        """Carries out what is not done yet or, given `earlier` actions, what those confirm."""
        async with self._applying:
            plan, problems = await self._plans.refresh(), self._plans.packed.problems
            if plan is None:
                raise NotFoundError(NO_PLAN)
            why = f"plan {plan['id']} has replaced it" if id not in (None, plan["id"]) else None
            if why := why or await why_stale(plan, self._view, self._catalog):
                again = "`overlane plan run` makes a new one"
                message = f"Plan {id or plan['id']} is stale: {why}; {again}."
                raise RefusedError(message, cause="stale")
            packed = self._plans.packed
            due = [each for each in plan["actions"] if each["status"] != "done"]
            due = due if earlier is None else confirmed(due, earlier)
            for _, alike in groupby(due, key=lambda each: each["action"]):
                await asyncio.gather(*map(self._attempt, alike))
                plan["revision"] += 1
                await self._plans.save_if_newer(packed := PackedPlan(json.dumps(plan), problems))
            return packed

    async def wake(self, name: str, reason: str) -> None:
        """Takes a node off standby outside any plan, for a lane that needs it now."""
        async with self._waking:
            state = self._catalog.nodes.get(name)
            if state and not state.draining:
                wake = action("wake", reason, "capacity for lanes that are refused", node=name)
                await self._attempt(wake := wake | {"key": idempotency_key(wake, self._catalog)})
                if wake["status"] == "failed":
                    raise OverlaneError(wake["error"])

    async def _attempt(self, action: Action) -> None:
        title = f"{action['action']} {subject_of(action)}"
        try:
            await self._executor.carry_out(action)
        except OverlaneError as error:
            action |= {"status": "failed", "error": str(error)}
            message, level = f"{title} failed: {error}", logging.WARNING
        else:
            action["status"] = "done"
            action.pop("error", None)
            message, level = f"{title}: {action['reason']}", logging.INFO
        self._events.emit("plan", message, level, action=action["action"], status=action["status"])
