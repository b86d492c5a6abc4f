"""One node plans for all. Every node works out which from its own view, so there is no vote."""

import asyncio
import json
import logging
import secrets
import time
from collections.abc import Mapping
from typing import Any

from overlane.catalog import LiveCatalog
from overlane.errors import OverlaneError, RefusedError
from overlane.events import Events
from overlane.lanes.lane import Lane
from overlane.mesh.calls import Calls
from overlane.mesh.view import View
from overlane.planner.child import GRACE_S, solve_in_child
from overlane.planner.plans import Plan, Plans
from overlane.planner.problems import placement_problem
from overlane.planner.settings import PlanConfig


class Planner:
    def __init__(
        self,
        config: PlanConfig,
        view: View,
        catalog: LiveCatalog,
        lanes: Mapping[str, Lane],
        plans: Plans,
        calls: Calls,
        events: Events,
    ) -> None:
        self._config = config
        self._view = view
        self._catalog = catalog
        self._plans = plans
        self._calls = calls
        self._events = events
        self._planning = asyncio.Lock()
        self._due_at = time.monotonic() + config.every_s
        calls.methods["plan.run"] = self._run_for_peer
        calls.methods["plan.lanes"] = lambda _, __: [
            {"id": lane.id, "service": lane.service.name, "path": lane.path}
            for lane in lanes.values()
        ]

    def elected(self) -> str | None:
        willing = [
            (node.profile.role != "server", node.name)
            for node in self._view.present()
            if node.profile and node.profile.plans
        ]
        return min(willing)[1] if willing else None

    async def step(self) -> None:
        await self._plans.refresh()
        if self.elected() == self._view.name:
            self._plans.announce()
            if time.monotonic() >= self._due_at:
                try:
                    await self._plan()
                except OverlaneError as error:
                    self._events.emit("plan", str(error), logging.WARNING)

    async def plan_now(self) -> Plan:
        planner = self.elected()
        if planner is None:
            raise RefusedError("No node may plan: every config has `plan: {eligible: false}`.")
        timeout_s = 2 * (self._config.time_limit_s + GRACE_S)
        plan: Plan = json.loads(await self._calls.call(planner, "plan.run", timeout_s=timeout_s))
        await self._plans.keep(plan)
        return plan

    async def _run_for_peer(self, caller: str, arguments: object) -> str:
        return json.dumps(await self._plan())

    async def _plan(self) -> Plan:
        async with self._planning:
            self._due_at = time.monotonic() + self._config.every_s
            lanes, silent = await self._collect()
            problem = placement_problem(self._view, self._catalog.services, lanes)
            result = await solve_in_child(problem, self._config.time_limit_s)
            previous = await self._plans.refresh()
            plan = {
                "id": secrets.token_hex(6),
                "serial": previous["serial"] + 1 if previous else 1,
                "planner": self._view.name,
                "time": time.time(),
                "silent": silent,
                "results": {"placement": result},
                "actions": [],
            }
            await self._plans.keep(plan)
            self._plans.announce()
            self._events.emit("plan", f"plan {plan['id']} is ready", plan=plan["id"])
            return plan

    async def _collect(self) -> tuple[list[dict[str, Any]], list[str]]:
        names = [node.name for node in self._view.present()]
        asks = (self._calls.call(name, "plan.lanes") for name in names)
        lanes, silent = [], []
        for name, answer in zip(
            names, await asyncio.gather(*asks, return_exceptions=True), strict=True
        ):
            if isinstance(answer, BaseException):
                silent.append(name)
            else:
                lanes += answer
        return lanes, silent
