"""Which node plans, and when. Every node works that out from its own view, with no vote."""

import asyncio
import json
import math
import time
from functools import partial
from typing import Literal

from overlane.config import PlanConfig
from overlane.errors import OverlaneError, RefusedError
from overlane.mesh.view import View
from overlane.planner.actions import entries, key_written_by
from overlane.planner.applier import PlanApplier
from overlane.planner.launcher import GRACE_S
from overlane.planner.maker import Made, PlanMaker, Trigger
from overlane.planner.plan_events import PlanEvents
from overlane.planner.plans import Plan, Plans
from overlane.planner.quorum import Quorum
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.plans import (
    PackedPlan,
    PlanCommand,
    PlanOutcome,
    Replan,
    Replanned,
    Stamps,
    Wake,
)

TAKE_OVER_S = 3.0  # for the view to settle, after which a new planner plans
CATCH_UP_S = 1.0  # for gossip to bring a catalog write; a command goes on without it after that
APPLY_WITHIN_S = 600.0  # long, as it spans hooks and instance starts, one after another
LOOK_AHEAD_S = 1.0  # a plan that is due sooner gets a timer of its own; it must exceed the step
STUDY_WAITS_S = 2.0  # a study that ends so shortly before a regular plan gets no plan of its own


def until_next_period_s(wall_s: float, every_s: float) -> float:
    """To the first multiple of the period that is at least half a period away."""
    return math.ceil(wall_s / every_s + 0.5) * every_s - wall_s


class Planner:
    """Makes a plan each period while this node is elected, and otherwise forwards commands."""

    def __init__(
        self,
        config: PlanConfig,
        view: View,
        catalog: LiveCatalog,
        plans: Plans,
        maker: PlanMaker,
        applier: PlanApplier,
        quorum: Quorum,
        rpc: Rpc,
        events: PlanEvents,
    ) -> None:
        self._config = config
        self._view = view
        self._catalog = catalog
        self._plans = plans
        self._maker = maker
        self._applier = applier
        self.quorum = quorum
        self._rpc = rpc
        self._events = events
        self._planning = asyncio.Lock()
        self._due_at = time.monotonic() + config.every_s
        self._follower_at = time.monotonic()
        self._began_at: dict[Trigger, float] = {}
        rpc.serve(calls.COMMAND_PLANNER, self._serve_command)
        rpc.serve(calls.WAKE_NODE, self._serve_wake)
        rpc.serve(calls.REPLAN, self._serve_replan)
        rpc.serve(calls.AWAIT_WRITES, lambda caller, stamps: self._catch_up(stamps))

    def elected(self) -> str:
        """Empty if no node is eligible. One out of service comes last, as it may be stopped."""
        eligible = [
            (node.name in self._view.out_of_service, node.profile.role != "server", node.name)
            for node in self._view.present()
            if node.profile and node.profile.plans and self._view.may_plan(node.name)
        ]
        return min(eligible)[-1] if eligible else ""

    async def step(self) -> None:
        """Makes the plans that are due, and returns when the next is over `LOOK_AHEAD_S` away."""
        while self.elected() == self._view.name:
            now, latest = time.monotonic(), self._plans.latest
            inherited = latest and latest["planner"] != self._view.name
            if self._planning.locked():
                async with self._planning:
                    continue
            if now >= self._due_at or (inherited and now >= self._follower_at + TAKE_OVER_S):
                await self._plan("period")
            elif self._maker.studies.unpublished and self._due_at - now > STUDY_WAITS_S:
                await self._plan("study")
            elif self._due_at - now > LOOK_AHEAD_S:
                return
            else:
                await asyncio.sleep(self._due_at - now)
        self._follower_at = now = time.monotonic()
        self._due_at = max(self._due_at, now + min(TAKE_OVER_S, self._config.every_s))
        if not self._planning.locked():
            await self._maker.close()

    async def plan_now(self) -> Plan:
        return await self._send("run", None, 2 * (self._config.time_limit_s + GRACE_S))

    async def apply(self, id: str | None) -> Plan:
        return await self._send("apply", id, APPLY_WITHIN_S)

    async def wake(self, name: str, reason: str) -> None:
        planner = self.elected() or self._view.name
        await self._rpc.call(planner, calls.WAKE_NODE, Wake(name, reason), timeout_s=APPLY_WITHIN_S)

    async def replan(self, service: str) -> tuple[str, ...]:
        """Returns the nodes that the new plan woke, once this node has seen its writes."""
        planner, asked = self.elected() or self._view.name, Replan(service)
        outcome = await self._rpc.call(planner, calls.REPLAN, asked, timeout_s=APPLY_WITHIN_S)
        await self._catch_up(outcome.stamps)
        return outcome.woken

    async def _send(self, verb: Literal["run", "apply"], id: str | None, timeout_s: float) -> Plan:
        """Each side waits for the writes that the other has seen, so users see their own."""
        if not (planner := self.elected()):
            raise RefusedError(
                "No node may plan: each has `plan: {eligible: false}` in its config or, if the "
                "overlay is locked, is not a server."
            )
        command = PlanCommand(verb, id, self._stamps())
        outcome = await self._rpc.call(planner, calls.COMMAND_PLANNER, command, timeout_s=timeout_s)
        await self._plans.save_if_newer(outcome.plan)
        await self._catch_up(outcome.stamps)
        plan: Plan = json.loads(outcome.plan.plan)
        return plan

    async def _serve_command(self, caller: str, command: PlanCommand) -> PlanOutcome:
        await self._catch_up(command.stamps)
        run = command.verb == "run"
        packed = await (self._plan("request") if run else self._applier.apply(command.plan_id))
        await self._plans.save()
        return PlanOutcome(packed, self._stamps())

    async def _serve_replan(self, caller: str, replan: Replan) -> Replanned:
        if self._config.apply != "auto" or self.elected() != self._view.name:
            raise RefusedError(f"{self._view.name} applies no plan on its own.")
        self._events.surprised(caller, self._catalog.service(replan.service).name)
        plan = json.loads((await self._plan("surprise")).plan)
        if plan["actions"] and not plan["revision"]:  # what caused the surprise made it stale too
            plan = json.loads((await self._plan("surprise")).plan)
        done = [action for action in plan["actions"] if action["status"] == "done"]
        stamps = {
            key: self._catalog.stamp_ms(key) for key in filter(None, map(key_written_by, done))
        }
        return Replanned(stamps, tuple(x["node"] for x in done if x["action"] == "wake"))

    async def _serve_wake(self, caller: str, wake: Wake) -> None:
        if not self.quorum.is_majority(to_add=True):
            raise RefusedError(f"{self._view.name} is cut off from most members.")
        await self._applier.wake(wake.node, wake.reason)

    def _stamps(self) -> Stamps:
        known = (self._plans.latest or {}).get("basis", {}).get("catalog", ())  # some are deleted
        return {key: self._catalog.stamp_ms(key) for key in (*entries(self._catalog), *known)}

    async def _catch_up(self, stamps: Stamps) -> None:
        deadline = time.monotonic() + CATCH_UP_S
        async for key, stamp_ms in in_slices(stamps.items()):
            left_s = deadline - time.monotonic()
            if self._catalog.stamp_ms(key) < stamp_ms and left_s > 0:
                await self._catalog.catch_up(key, stamp_ms, left_s)

    async def _plan(self, trigger: Trigger) -> PackedPlan:
        requested_at = time.monotonic()
        async with self._planning:
            # Queued requests share a plan that began after them. A user's must have every study.
            began = (at for by, at in self._began_at.items() if trigger in (by, "surprise"))
            if self._plans.latest and max(began, default=requested_at) > requested_at:
                return self._plans.packed
            self._began_at[trigger] = now = time.monotonic()
            if self._config.apply == "manual":
                self._due_at = now + self._config.every_s
            elif trigger == "period":
                self._due_at = now + until_next_period_s(time.time(), self._config.every_s)
            made = await self._maker.make(
                trigger, self.quorum.missing, self._applier.failed_lately()
            )
            self._events.made(made.plan)
            return await self._auto_apply(made) if self._config.apply == "auto" else made.packed

    async def _auto_apply(self, made: Made) -> PackedPlan:
        """A node that is cut off says so even of an empty plan, as it may see no host at all."""
        is_majority = partial(self.quorum.is_majority, to_add=made.plan["trigger"] == "surprise")
        if not (is_majority(made.answered) and is_majority()):
            why = f"{self._view.name} is cut off from most members."
        elif not made.plan["actions"]:
            return made.packed
        elif self.elected() != self._view.name:
            why = f"{self._view.name} is no longer the planner."
        else:
            try:
                return await self._applier.apply(made.plan["id"], made.earlier)
            except OverlaneError as error:
                why = str(error)
        self._events.not_applied(made.plan["id"], why)
        return made.packed
