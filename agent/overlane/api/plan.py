"""Routes about the capacity plan. Any node answers them."""

from dataclasses import dataclass
from typing import Any

from aiohttp import web

from overlane.api.bodies import long_answer
from overlane.api.plan_answer import PlanAnswer
from overlane.api.routes import parse_body, route
from overlane.errors import NotFoundError, RefusedError
from overlane.model.base import Model
from overlane.planner.applier import NO_PLAN
from overlane.planner.planner import Planner
from overlane.planner.plans import Plan, Plans


class ApplyRequest(Model):
    """A request to carry out the latest plan."""

    id: str | None = None
    """The plan that was reviewed. It is refused if another has replaced it."""


class ProblemsQuery(Model):
    """The plan whose problems are wanted. It is refused if another has replaced it."""

    id: str | None = None


@dataclass
class PlanRoutes:
    """Serves `/v1/plan`: the latest plan, and the requests to make or apply one."""

    plans: Plans
    planner: Planner

    @route("GET", "/v1/plan", answer=PlanAnswer)
    async def show(self, request: web.Request) -> Plan:
        """The latest plan."""
        if plan := await self.plans.refresh():
            return plan
        raise NotFoundError(NO_PLAN)

    @route("POST", "/v1/plan", answer=PlanAnswer)
    async def run(self, request: web.Request) -> Plan:
        """Plans now, and answers with the plan."""
        return await self.planner.plan_now()

    @route("POST", "/v1/plan/apply", body=ApplyRequest, answer=PlanAnswer)
    async def apply(self, request: web.Request) -> Plan:
        """Carries out the latest plan, and answers with it. Each action has its `status`."""
        body = await parse_body(request, ApplyRequest)
        return await self.planner.apply(body.id)

    @route("GET", "/v1/plan/problems", answer=dict[str, dict[str, Any]])
    async def problems(self, request: web.Request, query: ProblemsQuery) -> web.Response:
        """The problems that the latest plan solved, by kind. `overlane schema` describes each."""
        latest = (await self.show(request))["id"]
        if query.id not in (None, latest):
            raise RefusedError(f"Plan {latest} has just replaced it; try again.", cause="stale")
        return long_answer(await self.plans.problems(), "application/json")
