"""Routes that tell how this agent is doing: probes, events, status and the doctor's checks."""

import asyncio
import json
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web
from pydantic import BaseModel, ConfigDict
from typing_extensions import TypedDict

from overlane.api.routes import SSE, SSE_KEEPALIVE, route, start_event_stream
from overlane.doctor.finding import Report
from overlane.doctor.running import Doctor
from overlane.errors import OverlaneError
from overlane.lanes.lane import Lane
from overlane.mesh.view import View
from overlane.model.base import Model
from overlane.model.catalog import Service
from overlane.model.records import Profile
from overlane.planner.plans import Plans
from overlane.runtime.events import Event, EventLog
from overlane_protocol.messages import Status

KEEPALIVE_S = 10.0  # the web page takes a stream that is silent for 25 s to be broken
PLAN_TIMEOUT_S = 1.0  # short, as status matters most when other nodes do not answer


class Health(TypedDict):
    """A probe that has passed."""

    status: str


class EventQuery(Model):
    """Which events to send."""

    follow: bool = True
    """After the recent ones, each new one."""


class EventAnswer(BaseModel):
    """Something that happened at this agent. Each kind has further fields."""

    model_config = ConfigDict(extra="allow")

    id: int
    time: float
    kind: str
    message: str


@dataclass
class HealthRoutes:
    """Serves the liveness and readiness probes, and the event stream."""

    why_not_ready: Callable[[], str | None]
    events: EventLog

    @route("GET", "/healthz", access="public")
    async def alive(self, request: web.Request) -> Health:
        """Answers for as long as the agent runs."""
        return {"status": "ok"}

    @route("GET", "/readyz", access="public")
    async def ready(self, request: web.Request) -> Health:
        """200 if the agent takes lanes, or 503 with the reason."""
        if why := self.why_not_ready():
            raise OverlaneError(why)
        return {"status": "ok"}

    @route("GET", "/v1/events", answer=EventAnswer, media_type=SSE)
    async def stream_events(self, request: web.Request, query: EventQuery) -> web.StreamResponse:
        """Server-sent events: the recent ones and then, unless follow is false, each new one."""
        response = await start_event_stream(request)
        with self.events.watch() as queue, suppress(ConnectionError):
            await response.write(b"".join(map(_encode_event, self.events.recent)) or SSE_KEEPALIVE)
            while query.follow:
                try:
                    event = await asyncio.wait_for(queue.get(), KEEPALIVE_S)
                    await response.write(_encode_event(event))
                except TimeoutError:
                    await response.write(SSE_KEEPALIVE)
        return response


def _encode_event(event: Event) -> bytes:
    return f"id: {event['id']}\ndata: {json.dumps(event)}\n\n".encode()


class InstanceFailure(BaseModel):
    """An instance that has failed, or that reports an error."""

    service: str
    node: str
    error: str | None


class PlanSummary(BaseModel):
    """Which plan is the latest, who made it, and how long ago."""

    id: str
    planner: str
    age_s: float


class StatusAnswer(BaseModel):
    """This node, and counts of what it sees in the overlay."""

    name: str
    role: str
    address: str
    version: str
    locked: bool
    not_ready: str | None  # why this node takes no lanes
    members: dict[str, int]  # by status
    links: int
    lanes: int  # that enter here
    violating: int
    services: int
    instances: dict[str, int]  # by status
    failing: list[InstanceFailure]
    plan: PlanSummary | None


@dataclass
class StatusRoutes:
    """Serves the summary of the overlay and the doctor's report, as this node sees them."""

    view: View
    services: Mapping[str, Service]
    lanes: Mapping[str, Lane]
    plans: Plans
    why_not_ready: Callable[[], str | None]
    doctor: Doctor

    @route("GET", "/v1/status")
    async def status(self, request: web.Request) -> StatusAnswer:
        """This node, and counts of members, links, its lanes, services and instances."""
        plan = await self._plan_summary()
        view = self.view
        me = view.nodes[view.name]
        profile = me.profile or Profile()
        members = Counter(node.member.status for node in view.nodes.values())
        reports = {
            (service, node.name): report
            for node in view.present()
            for service, report in node.usage.instances.items()
        }
        instances = {"ready": 0, "starting": 0, "failed": 0}
        for report in reports.values():
            instances[report.status] += report.count or 1  # one that has failed counts, though gone
        return StatusAnswer(
            name=view.name,
            role=profile.role,
            address=me.member.address,
            version=profile.version,
            locked=view.locked,
            not_ready=self.why_not_ready(),
            members={status.name.lower(): members[status] for status in Status},
            links=sum(map(len, view.graph.values())) // 2,
            lanes=len(self.lanes),
            violating=sum(lane.violating for lane in self.lanes.values()),
            services=len(self.services),
            instances=instances,
            failing=[
                InstanceFailure(service=service, node=node, error=report.error)
                for (service, node), report in sorted(reports.items())
                if report.error or report.status == "failed"
            ],
            plan=plan,
        )

    @route("GET", "/v1/doctor")
    async def run_checks(self, request: web.Request) -> Report:
        """Checks ports, reachability, seeds, keys, clocks, drivers and services, from here."""
        return await self.doctor.run_checks()

    async def _plan_summary(self) -> PlanSummary | None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self.plans.refresh(), PLAN_TIMEOUT_S)
        if (plan := self.plans.latest) is None:
            return None
        age_s = round(max(0.0, time.time() - plan["time"]), 1)
        return PlanSummary(id=plan["id"], planner=plan["planner"], age_s=age_s)
