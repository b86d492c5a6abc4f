"""Applying a plan, at the planner: one at a time, each action once, and make before break."""

import asyncio
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from overlane.config import PlanConfig
from overlane.errors import NotFoundError, OverlaneError, RefusedError
from overlane.mesh.view import View
from overlane.model.catalog import on_standby
from overlane.planner.actions import (
    Action,
    action,
    adds_capacity,
    confirmed,
    depends_on,
    idempotency_key,
    in_steps,
    key_written_by,
    subject_of,
)
from overlane.planner.booting import BOOT_S, BootingNodes, has_joined
from overlane.planner.executor import ActionExecutor, InUseError
from overlane.planner.plan_events import PlanEvents
from overlane.planner.plans import Plan, Plans, why_stale
from overlane.runtime.tasks import Tasks
from overlane.state.catalog import LiveCatalog
from overlane_protocol.calls.plans import PackedPlan

NO_PLAN = "There is no plan yet; `overlane plan run` makes one."
EMPTY_WITHIN_S = 10.0  # for lanes to leave a standby node, while a user waits
MAX_PAUSE_S = 2.0  # under `apply: auto`, for them to leave before leases shrink to what is in use
AVOIDED_PERIODS = 5  # after a wake or a growth has failed, and at least as long as a boot
PAUSE_SHARE = 0.1  # of the period, if that is less


@dataclass
class _Progress:
    """A plan whose actions' statuses are changing, perhaps after its apply has returned."""

    plan: Plan
    packed: PackedPlan
    emptying: dict[str, asyncio.Task[None]] = field(default_factory=dict)  # by standby node


class PlanApplier:
    """Refuses a stale plan, passes the due actions to the executor, and records their status."""

    def __init__(
        self,
        config: PlanConfig,
        view: View,
        catalog: LiveCatalog,
        plans: Plans,
        booting: BootingNodes,
        executor: ActionExecutor,
        events: PlanEvents,
        tasks: Tasks,
    ) -> None:
        self._config = config
        self._view = view
        self._catalog = catalog
        self._plans = plans
        self._booting = booting
        self._executor = executor
        self._events = events
        self._tasks = tasks
        self._applying = asyncio.Lock()
        self._waking = asyncio.Lock()
        self._progress: _Progress | None = None
        self._avoided_until: dict[str, float] = {}  # by catalog entry

    def failed_lately(self) -> list[str]:
        """The nodes and leases that could not be had, as catalog entries."""
        now = time.monotonic()
        self._avoided_until = {x: until for x, until in self._avoided_until.items() if now < until}
        return list(self._avoided_until)

    async def apply(self, id: str | None, earlier: list[Action] | None = None) -> PackedPlan:
        """Carries out what is not done yet or, given `earlier` actions, what those confirm."""
        async with self._applying:
            progress = await self._latest(id)
            due = [each for each in progress.plan["actions"] if each["status"] != "done"]
            unattended = earlier is not None
            failed: list[Action] = []
            for step in in_steps(due if earlier is None else confirmed(due, earlier)):
                obstacles = [(x, f"{x['action']} {subject_of(x)} failed") for x in failed]
                obstacles += self._not_rejoined(progress.plan)
                free = [x for x in step if not self._hold_back(x, obstacles, unattended)]
                if step[0]["action"] == "standby":
                    await self._stand_by(progress, free, unattended)
                else:
                    await asyncio.gather(*(self._attempt(x, unattended) for x in free))
                failed += [each for each in step if each["status"] == "failed"]
                self._record(progress)
            return progress.packed

    async def wake(self, name: str, reason: str) -> None:
        """Takes a node off standby outside any plan, for a lane that needs it now."""
        async with self._waking:
            if name in on_standby(self._catalog.nodes):
                wake = action("wake", reason, "capacity for lanes that are refused", node=name)
                wake["key"] = idempotency_key(wake, self._catalog)
                await self._attempt(wake, unattended=False)
                if wake["status"] == "failed":
                    raise OverlaneError(wake["error"])

    async def _latest(self, id: str | None) -> _Progress:
        plan, packed = await self._plans.refresh(), self._plans.packed
        if plan is None:
            raise NotFoundError(NO_PLAN)
        why = f"plan {plan['id']} has replaced it" if id not in (None, plan["id"]) else None
        if why := why or await why_stale(plan, self._view, self._catalog):
            again = "`overlane plan run` makes a new one"
            raise RefusedError(f"Plan {id or plan['id']} is stale: {why}; {again}.", cause="stale")
        own = self._progress
        if own is None or own.plan["id"] != plan["id"] or own.plan["revision"] < plan["revision"]:
            own = self._progress = _Progress(plan, packed)
        return own

    def _not_rejoined(self, plan: Plan) -> Iterator[tuple[Action, str]]:
        """The wakes, of this plan or shortly before it, whose machines cannot yet take lanes."""
        done = (x for x in plan["actions"] if x["action"] == "wake" and x["status"] == "done")
        for name in (*(wake["node"] for wake in done), *self._booting.names()):
            if not has_joined(self._view, name):
                wake = {"action": "wake", "node": name}
                yield wake, f"{name} was woken, and has not yet rejoined"

    def _hold_back(
        self, action: Action, obstacles: list[tuple[Action, str]], unattended: bool
    ) -> bool:
        if why := next((why for earlier, why in obstacles if depends_on(action, earlier)), None):
            action |= {"status": "failed", "error": f"it was not tried, as {why}"}
            self._events.attempted(action, unattended=unattended)
        return why is not None

    async def _stand_by(self, progress: _Progress, actions: list[Action], unattended: bool) -> None:
        """Under `apply: auto` the nodes empty in the background, until the plan expires."""
        auto = self._config.apply == "auto"
        within_s = progress.plan["expires"] - time.time() if auto else EMPTY_WITHIN_S

        async def empty(action: Action) -> None:
            await self._attempt(action, unattended, within_s)
            self._record(progress)

        for each in actions:
            if (task := progress.emptying.get(each["node"])) is None or task.done():
                progress.emptying[each["node"]] = self._tasks.spawn(empty(each))
        if progress.emptying:
            pause_s = min(MAX_PAUSE_S, PAUSE_SHARE * self._config.every_s) if auto else None
            await asyncio.wait(progress.emptying.values(), timeout=pause_s)

    async def _attempt(self, action: Action, unattended: bool, empty_within_s: float = 0) -> None:
        action["status"] = "proposed"
        action.pop("error", None)
        try:
            await self._executor.carry_out(action, empty_within_s)
        except InUseError as error:
            action["error"] = str(error)
        except OverlaneError as error:
            action |= {"status": "failed", "error": str(error)}
            if adds_capacity(action):
                avoided_s = max(BOOT_S, AVOIDED_PERIODS * self._config.every_s)
                self._avoided_until[key_written_by(action) or ""] = time.monotonic() + avoided_s
        else:
            action["status"] = "done"
            if adds_capacity(action):
                self._avoided_until.pop(key_written_by(action) or "", None)
        self._events.attempted(action, unattended=unattended)

    def _record(self, progress: _Progress) -> None:
        progress.plan["revision"] += 1
        progress.packed = progress.packed._replace(plan=json.dumps(progress.plan))
        self._plans.adopt(progress.packed)
