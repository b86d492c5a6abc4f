"""Routes about members, and the links and paths between them."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NotRequired

from aiohttp import web
from pydantic import BaseModel
from typing_extensions import TypedDict

from overlane.api.bodies import json_list
from overlane.api.discovery import api_urls
from overlane.api.routes import parse_body, route
from overlane.errors import NotFoundError, OverlaneError
from overlane.mesh.node import Node
from overlane.mesh.reached import Reached, how_reached
from overlane.mesh.view import View
from overlane.model.base import Amount, Model, Positive
from overlane.model.catalog import DRAIN_DEADLINE_S, STANDBY, NodeState
from overlane.model.records import Cost, InstanceReport, Profile
from overlane.model.resources import Capacity, Resources
from overlane.policy.routing import measure
from overlane.state.catalog import LiveCatalog


class MemberAnswer(BaseModel):
    """A member, with its capacity and use, as this node last heard."""

    name: str
    status: str
    role: str
    address: str
    labels: dict[str, str]
    capacity: Capacity
    used: dict[str, float]  # reserved, by the keys of capacity
    measured: dict[str, float]
    draining: bool
    standby: bool
    exhausted: str | None
    lanes: int
    instances: dict[str, InstanceReport]
    cost: Cost
    drivers: tuple[str, ...]
    api: str
    version: str
    exposure: str  # open, one_to_one_nat, firewall, nat, symmetric_nat or tcp_only
    local_address: str
    homes: tuple[str, ...]
    way: str
    via: tuple[str, ...]
    why: str | None


LinkAnswer = TypedDict(
    "LinkAnswer", {"from": str, "to": str, "rtt_ms": float, "loss": float, "way": str}
)


class RouteQuery(Model):
    """The bound on the round trip of a requested path."""

    max_rtt_ms: Positive | None = None


class RouteAnswer(BaseModel):
    """A path to a node, beside the round trip of the direct link."""

    path: tuple[str, ...]
    rtt_ms: float
    loss: float
    direct_rtt_ms: float | None


class DrainRequest(Model):
    """A request to take a node out of service."""

    deadline_s: Amount = DRAIN_DEADLINE_S
    """How long open connections have to finish."""


class DrainAnswer(TypedDict):
    """Whether a node is now draining."""

    name: str
    draining: bool
    deadline_s: NotRequired[float]


@dataclass
class OverlayRoutes:
    """Serves members, links and paths from the view, and drains nodes."""

    view: View
    catalog: LiveCatalog
    wake: Callable[[str, str], Awaitable[None]]  # a node, for a reason, through the planner

    @route("GET", "/v1/members", answer=list[MemberAnswer])
    async def members(self, request: web.Request) -> web.Response:
        """Every member, with its capacity and what it has granted."""
        return await json_list(
            describe_member(node, self.view.out_of_service.get(name), how_reached(self.view, node))
            for name, node in sorted(self.view.nodes.items())
        )

    @route("POST", "/v1/members/{name}/drain", body=DrainRequest)
    async def drain(self, request: web.Request) -> DrainAnswer:
        """Starts moving lanes off a node. It hosts and relays no new ones until undrained."""
        name = self.view.node(request.match_info["name"]).name
        deadline_s = (await parse_body(request, DrainRequest)).deadline_s
        state = NodeState(draining=True, deadline_s=deadline_s)
        await self.catalog.write({f"node/{name}": state})
        return {"name": name, "draining": True, "deadline_s": deadline_s}

    @route("DELETE", "/v1/members/{name}/drain")
    async def undrain(self, request: web.Request) -> DrainAnswer:
        """Puts a drained or standby node back in service."""
        name = request.match_info["name"]
        if name not in self.catalog.nodes:
            self.view.node(name)  # raises if the name is unknown
        if self.catalog.nodes.get(name) == STANDBY and not self.view.is_present(name):
            self.catalog.require_operator()
            with suppress(OverlaneError):  # the planner reports why its hook did not start it
                await self.wake(name, "an operator asked for it")
        await self.catalog.write({f"node/{name}": None})
        return {"name": name, "draining": False}

    @route("GET", "/v1/links", answer=list[LinkAnswer])
    async def links(self, request: web.Request) -> web.Response:
        """The usable links, once for each direction."""
        rows = [(name, dict(row)) for name, row in sorted(self.view.graph.items())]
        return await json_list(
            {
                "from": a,
                "to": b,
                "rtt_ms": round(link.rtt_ms, 3),
                "loss": round(link.loss, 3),
                "way": self.view.way(a, b).name.lower(),
            }
            for a, row in rows
            for b, link in sorted(row.items())
        )

    @route("GET", "/v1/routes/{node}")
    async def route_to(self, request: web.Request, query: RouteQuery) -> RouteAnswer:
        """The path that a lane from here would take."""
        target = self.view.node(request.match_info["node"]).name
        router, bound_ms = self.view.router(), query.max_rtt_ms
        found = router.route(target, bound_ms)
        if found is None:
            best = router.fastest(target)
            detail = f" within {bound_ms:g} ms; the best takes {best.rtt_ms:.1f} ms" if best else ""
            raise NotFoundError(f"No path leads to {target}{detail}.")
        direct = measure(self.view.graph, list(dict.fromkeys((self.view.name, target))))
        return RouteAnswer(
            path=found.path,
            rtt_ms=round(found.rtt_ms, 3),
            loss=round(found.loss, 3),
            direct_rtt_ms=round(direct.rtt_ms, 3) if direct else None,
        )


def describe_member(node: Node, state: NodeState | None, reached: Reached) -> MemberAnswer:
    profile, usage = node.profile or Profile(), node.usage
    described = dict(profile) | {"api": next(iter(api_urls(node)), "")}
    return MemberAnswer(
        name=node.name,
        status=node.member.status.name.lower(),
        address=node.member.address,
        used=Resources(*usage.reserved)._asdict(),
        measured={"cpu_share": usage.cpu_share, "memory_share": usage.memory_share},
        draining=state is not None and state.draining,
        standby=state is not None and not state.draining,
        exhausted=usage.exhausted,
        lanes=usage.lanes,
        instances=usage.instances,
        exposure=node.reach.exposure.name.lower(),
        local_address=node.reach.local or node.member.address,
        homes=node.reach.homes,
        way=reached.way,
        via=reached.via,
        why=reached.why,
        **{key: value for key, value in described.items() if key in MemberAnswer.model_fields},
    )
