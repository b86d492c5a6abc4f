"""Making one plan: collecting the demand, having a worker solve it, and publishing the answer."""

import asyncio
import json
import secrets
import time
from collections.abc import Callable
from typing import Literal, NamedTuple

from overlane.config import PlanConfig
from overlane.errors import OverlaneError
from overlane.mesh.view import View
from overlane.planner import snapshot
from overlane.planner.actions import (
    COSTS_MONEY,
    Action,
    idempotency_key,
    in_order,
    removes_capacity,
)
from overlane.planner.booting import BootingNodes
from overlane.planner.launcher import Job, Worker
from overlane.planner.plans import Plan, Plans, Settings, basis_of
from overlane.planner.studies import Fields, Studies, failed_answer
from overlane.runtime.tasks import Tasks
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.plans import PackedPlan

MIN_VALIDITY_S = 120.0  # so that a person can read and apply a plan, however short the period
KEEP_WORKER_S = 30.0  # with a longer period, its memory is worth more than a second of loading

Trigger = Literal["period", "request", "surprise", "study"]


class Made(NamedTuple):
    """A new plan, with what is needed to apply it unattended."""

    plan: Plan
    packed: PackedPlan
    earlier: list[Action]  # of the studies before, which confirm those of this plan
    answered: int  # members that reported their demand


class PlanMaker:
    """Owns the deciding worker and the studies. The planner has it make one plan at a time."""

    def __init__(
        self,
        config: PlanConfig,
        view: View,
        catalog: LiveCatalog,
        plans: Plans,
        booting: BootingNodes,
        rpc: Rpc,
        tasks: Tasks,
    ) -> None:
        self.studies = Studies(config, tasks)
        self._config = config
        self._view = view
        self._catalog = catalog
        self._plans = plans
        self._booting = booting
        self._rpc = rpc
        self._worker = Worker()
        tasks.spawn(self._close_with_agent())

    async def make(
        self, trigger: Trigger, missing: Callable[[], set[str]], failed: list[str]
    ) -> Made:
        config, began_at = self._config, time.monotonic()
        reports, failures = await self._rpc.call_all(calls.REPORT_DEMAND, None)
        basis = await basis_of(self._view, self._catalog)
        packed = await snapshot.pack(
            config, self._view, self._catalog, reports, self._booting.names(), failed
        )
        await self._plans.refresh()
        first = trigger == "period" and not self.studies.made
        if first or trigger == "request" or config.apply == "manual":
            fields, problems = await self._solve(Job("plan", packed))
            earlier = self.studies.take_from(fields, problems, began_at)
        else:
            fields, problems, earlier = await self._decide(trigger, packed, began_at)
        fields["actions"] = in_order(fields["actions"])
        for action in fields["actions"]:
            if action["action"] in COSTS_MONEY:
                action["key"] = idempotency_key(action, self._catalog)
            elif action["action"] == "steer":  # release 1.0 expects a node, and shows it
                action["node"] = action["ingress"]
        plan = {
            "id": secrets.token_hex(6),
            "serial": self._plans.next_serial(),
            "revision": 0,
            "planner": self._view.name,
            "trigger": trigger,
            "time": time.time(),
            "expires": time.time() + max(MIN_VALIDITY_S, 3 * config.every_s),
            "silent": sorted({*failures, *missing()}),
            **fields,
            "settings": Settings.of(config).model_dump(),
            "basis": basis,
        }
        self._plans.adopt(published := PackedPlan(json.dumps(plan), problems))
        return Made(plan, published, earlier, len(reports))

    async def close(self) -> None:
        self.studies.cancel()
        await self._worker.close()

    async def _close_with_agent(self) -> None:
        """It is cancelled together with every task that could start the worker again."""
        try:
            await asyncio.Event().wait()
        finally:
            await self.close()

    async def _decide(
        self, trigger: Trigger, packed: bytes, began_at: float
    ) -> tuple[Fields, bytes, list[Action]]:
        carried = self.studies.latest  # a study may end meanwhile
        fields, problems = await self._solve(Job("decide", packed, studied=carried.problems))
        if trigger == "surprise":
            _keep_capacity(fields)
        elif trigger == "period":
            self.studies.start_if_due(packed, fields["actions"], began_at)
        earlier = self.studies.add_to(fields, carried, with_actions=trigger != "surprise")
        return fields, problems, earlier

    async def _solve(self, job: Job) -> tuple[Fields, bytes]:
        try:
            return await self._worker.run(job, self._config.time_limit_s)
        except OverlaneError as error:
            return failed_answer(job, error)
        finally:
            if self._config.apply == "manual" or self._config.every_s > KEEP_WORKER_S:
                await self._worker.close()


def _keep_capacity(fields: Fields) -> None:
    """Demand has just proved the forecast wrong, so this is no time to give anything up."""
    forgone = sum(x["gain_per_hour"] for x in fields["actions"] if removes_capacity(x))
    fields["actions"] = [x for x in fields["actions"] if not removes_capacity(x)]
    if proposed := fields["proposed"]:
        proposed["cost_per_hour"] = round(proposed["cost_per_hour"] + forgone, 6)
