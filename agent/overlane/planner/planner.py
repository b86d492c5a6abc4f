"""Which node plans, and when. Every node works that out from its own view, with no vote."""

import asyncio
import json
import logging
import secrets
import time
from contextlib import suppress
from typing import Any, Literal

from overlane.config import PlanConfig
from overlane.errors import OverlaneError, RefusedError
from overlane.mesh.view import View
from overlane.planner import snapshot
from overlane.planner.actions import COSTS_MONEY, entries, idempotency_key
from overlane.planner.applier import PlanApplier
from overlane.planner.launcher import GRACE_S, failed_result, run_worker
from overlane.planner.plans import NO_PROBLEMS, Plan, Plans, basis_of
from overlane.runtime.events import EventLog
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.state.store import Store, StoreError
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls import PackedPlan, PlanCommand, PlanOutcome, Stamps, Wake
from overlane_protocol.messages import Status

TAKE_OVER_S = 3.0  # for the view to settle, after which a new planner plans
MIN_VALIDITY_S = 120.0  # so that a person can read and apply a plan, however short the period
CATCH_UP_S = 1.0  # for gossip to bring a catalog write; a command goes on without it after that
APPLY_WITHIN_S = 600.0  # long, as it spans hooks and instance starts, one after another


class Quorum:
    """Owns the list of expected members, to tell a majority from the small side of a partition.

    It is kept on disk, or a node that restarts alone would count itself a majority.
    """

    def __init__(self, view: View, store: Store, forget_s: float) -> None:
        self._view = view
        self._store = store
        self._forget_s = forget_s
        self._names: set[str] = set()
        self._missed_at: dict[str, float] = {}

    async def load(self) -> None:
        self._names = set((await self._store.documents("roll")).get("names", ()))

    async def update(self) -> None:
        now, nodes = time.monotonic(), self._view.nodes
        self._missed_at = {name: self._missed_at.get(name, now) for name in self.missing()}
        names = {name for name, at in self._missed_at.items() if now - at < self._forget_s}
        names |= {name for name, node in nodes.items() if node.member.present}
        if names != self._names:
            self._names = names
            with suppress(StoreError):
                await self._store.put("roll", "names", sorted(names))

    def missing(self) -> set[str]:
        """The members that vanished, which excludes those that left or are out of service."""
        view = self._view
        absent = {name for name in self._names if not view.is_present(name)}
        left = {name for name, node in view.nodes.items() if node.member.status is Status.LEFT}
        return absent - left - view.out_of_service.keys()

    def is_majority(self, answered: int | None = None) -> bool:
        """Counts the members that are present or, if given, those that `answered` a call."""
        present = sum(1 for _ in self._view.present())
        return 2 * (present if answered is None else answered) > present + len(self.missing())


class Planner:
    """Makes a plan each period while this node is elected, and otherwise forwards commands."""

    def __init__(
        self,
        config: PlanConfig,
        view: View,
        catalog: LiveCatalog,
        plans: Plans,
        applier: PlanApplier,
        quorum: Quorum,
        rpc: Rpc,
        events: EventLog,
    ) -> None:
        self._config = config
        self._view = view
        self._catalog = catalog
        self._plans = plans
        self._applier = applier
        self.quorum = quorum
        self._rpc = rpc
        self._events = events
        self._planning = asyncio.Lock()
        self._due_at = time.monotonic() + config.every_s
        self._follower_at = self._began_at = time.monotonic()
        rpc.serve(calls.COMMAND_PLANNER, self._serve_command)
        rpc.serve(calls.WAKE_NODE, self._serve_wake)

    def elected(self) -> str:
        """Empty if no node is eligible. One out of service comes last, as it may be stopped."""
        eligible = [
            (node.name in self._view.out_of_service, node.profile.role != "server", node.name)
            for node in self._view.present()
            if node.profile and node.profile.plans and self._view.may_plan(node.name)
        ]
        return min(eligible)[-1] if eligible else ""

    async def step(self) -> None:
        now, latest = time.monotonic(), self._plans.latest
        if self.elected() != self._view.name:
            self._follower_at = now
            self._due_at = max(self._due_at, now + min(TAKE_OVER_S, self._config.every_s))
            return
        inherited = latest and latest["planner"] != self._view.name
        due = now >= self._due_at or (inherited and now >= self._follower_at + TAKE_OVER_S)
        if due and not self._planning.locked():
            await self._plan()

    async def plan_now(self) -> Plan:
        return await self._send("run", None, 2 * (self._config.time_limit_s + GRACE_S))

    async def apply(self, id: str | None) -> Plan:
        return await self._send("apply", id, APPLY_WITHIN_S)

    async def wake(self, name: str, reason: str) -> None:
        planner = self.elected() or self._view.name
        await self._rpc.call(planner, calls.WAKE_NODE, Wake(name, reason), timeout_s=APPLY_WITHIN_S)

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
        work = self._plan() if command.verb == "run" else self._applier.apply(command.plan_id)
        return PlanOutcome(await work, self._stamps())

    async def _serve_wake(self, caller: str, wake: Wake) -> None:
        if not self.quorum.is_majority():
            raise RefusedError(f"{self._view.name} is cut off from most members.")
        await self._applier.wake(wake.node, wake.reason)

    def _stamps(self) -> Stamps:
        known = (self._plans.latest or {}).get("basis", {}).get("catalog", ())  # some are deleted
        return {key: self._catalog.stamp_ms(key) for key in (*entries(self._catalog), *known)}

    async def _catch_up(self, stamps: Stamps) -> None:
        deadline = time.monotonic() + CATCH_UP_S
        async for key, stamp_ms in in_slices(stamps.items()):
            if (
                self._catalog.stamp_ms(key) < stamp_ms
                and (left_s := deadline - time.monotonic()) > 0
            ):
                await self._catalog.catch_up(key, stamp_ms, left_s)

    async def _plan(self) -> PackedPlan:
        requested_at = time.monotonic()
        async with self._planning:
            if self._began_at > requested_at and self._plans.latest:  # queued requests share a plan
                return self._plans.packed
            self._began_at = time.monotonic()
            self._due_at = self._began_at + self._config.every_s
            reports, failures = await self._rpc.call_all(calls.REPORT_DEMAND, None)
            basis = await basis_of(self._view, self._catalog)
            content, problems = await self._solve(reports)
            previous = await self._plans.refresh()
            for action in content["actions"]:
                if action["action"] in COSTS_MONEY:
                    action["key"] = idempotency_key(action, self._catalog)
            plan = {
                "id": secrets.token_hex(6),
                "serial": previous["serial"] + 1 if previous else 1,
                "revision": 0,
                "planner": self._view.name,
                "time": time.time(),
                "expires": time.time() + max(MIN_VALIDITY_S, 3 * self._config.every_s),
                "silent": sorted({*failures, *self.quorum.missing()}),
                **content,
                "basis": basis,
            }
            await self._plans.save_if_newer(packed := PackedPlan(json.dumps(plan), problems))
            self._emit_events(plan)
            if self._config.apply == "auto" and plan["actions"]:
                return await self._auto_apply(plan, previous, len(reports)) or packed
            return packed

    async def _solve(self, reports: dict[str, bytes]) -> tuple[dict[str, Any], bytes]:
        packed = await snapshot.pack(self._config, self._view, self._catalog, reports)
        try:
            return await run_worker(packed, self._config.time_limit_s)
        except OverlaneError as error:
            nothing = {"thin": True, "history_s": 0, "today": None, "proposed": None}
            results = {"placement": failed_result("placement", str(error))}
            rest = {"actions": [], "notes": [], "skipped": {}, "results": results}
            return nothing | rest, NO_PROBLEMS

    def _emit_events(self, plan: Plan) -> None:
        for kind, result in plan["results"].items():
            if result["status"] == "unknown":
                self._events.emit("plan", f"{kind}: {result['reason']}", logging.WARNING)
        count = len(plan["actions"])
        message = f"plan {plan['id']} is ready, with {count} action{'' if count == 1 else 's'}"
        self._events.emit("plan", message, plan=plan["id"])

    async def _auto_apply(self, plan: Plan, last: Plan | None, answered: int) -> PackedPlan | None:
        if not (self.quorum.is_majority(answered) and self.quorum.is_majority()):
            why = f"{self._view.name} is cut off from most members."
        elif self.elected() != self._view.name:
            why = f"{self._view.name} is no longer the planner."
        else:
            try:
                return await self._applier.apply(plan["id"], last["actions"] if last else [])
            except OverlaneError as error:
                why = str(error)
        self._events.emit("plan", f"plan {plan['id']} was not applied: {why}", logging.WARNING)
        return None
