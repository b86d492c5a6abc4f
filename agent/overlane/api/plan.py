"""Routes about the capacity plan. Any node answers them."""

from aiohttp import web

from overlane.api.routes import route
from overlane.errors import NotFoundError
from overlane.planner.planner import Planner
from overlane.planner.plans import Plan, Plans


class PlanRoutes:
    def __init__(self, plans: Plans, planner: Planner) -> None:
        self._plans = plans
        self._planner = planner

    @route("GET", "/v1/plan")
    async def show(self, request: web.Request) -> Plan:
        """The latest plan."""
        if plan := await self._plans.refresh():
            return plan
        raise NotFoundError("There is no plan yet; `overlane plan run` makes one.")

    @route("POST", "/v1/plan")
    async def run(self, request: web.Request) -> Plan:
        """Plans now, and answers with the plan."""
        return await self._planner.plan_now()
