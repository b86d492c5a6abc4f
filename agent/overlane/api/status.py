"""The route that sums up the overlay, as this node sees it."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress

from aiohttp import web
from pydantic import BaseModel

from overlane.api.routes import route
from overlane.lanes.lane import Lane
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.records import Profile
from overlane.planner.plans import Plans
from overlane_protocol.messages import Status

FETCH_PLAN_S = 1.0


class InstanceFailure(BaseModel):
    service: str
    node: str
    error: str | None


class PlanSummary(BaseModel):
    id: str
    planner: str
    age_s: float


class StatusAnswer(BaseModel):
    name: str
    role: str
    address: str
    version: str
    not_ready: str | None  # why this node takes no lanes
    members: dict[str, int]  # by status
    links: int
    lanes: int  # that enter here
    violating: int
    services: int
    instances: dict[str, int]  # by status
    failing: list[InstanceFailure]
    plan: PlanSummary | None


class StatusRoutes:
    def __init__(
        self,
        view: View,
        services: Mapping[str, Service],
        lanes: Mapping[str, Lane],
        plans: Plans,
        why_not_ready: Callable[[], str | None],
    ) -> None:
        self._view = view
        self._services = services
        self._lanes = lanes
        self._plans = plans
        self._why_not_ready = why_not_ready

    @route("GET", "/v1/status")
    async def status(self, request: web.Request) -> StatusAnswer:
        """This node, and counts of members, links, its lanes, services and instances."""
        plan = await self._plan()
        view = self._view
        me = view.nodes[view.name]
        profile = me.profile or Profile()
        members = Counter(node.member.status for node in view.nodes.values())
        reports = {
            (service, node.name): report
            for node in view.present()
            for service, report in node.usage.instances.items()
        }
        instances = Counter(report.status for report in reports.values())
        return StatusAnswer(
            name=view.name,
            role=profile.role,
            address=me.member.address,
            version=profile.version,
            not_ready=self._why_not_ready(),
            members={status.name.lower(): members[status] for status in Status},
            links=sum(map(len, view.graph.values())) // 2,
            lanes=len(self._lanes),
            violating=sum(lane.violating for lane in self._lanes.values()),
            services=len(self._services),
            instances={"ready": 0, "starting": 0, "failed": 0} | dict(instances.items()),
            failing=[
                InstanceFailure(service=service, node=node, error=report.error)
                for (service, node), report in sorted(reports.items())
                if report.error or report.status == "failed"
            ],
            plan=plan,
        )

    async def _plan(self) -> PlanSummary | None:
        with suppress(TimeoutError):  # status matters most when other nodes do not answer
            await asyncio.wait_for(self._plans.refresh(), FETCH_PLAN_S)
        if (plan := self._plans.latest) is None:
            return None
        age_s = round(max(0.0, time.time() - plan["time"]), 1)
        return PlanSummary(id=plan["id"], planner=plan["planner"], age_s=age_s)
