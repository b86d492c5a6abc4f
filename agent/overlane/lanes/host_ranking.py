"""The order in which a lane tries servers.

It is that of OSP (Overlay-Subset Service Placement), unless every ingress must share the instance.
"""

from itertools import islice
from typing import NamedTuple

from overlane.hosting.replicas import surplus_hosts
from overlane.lanes.placement import HostRefusals, PlacementRequest
from overlane.mesh.base_view import BaseView
from overlane.mesh.coverage import Coverage
from overlane.mesh.node import Node
from overlane.model.records import Profile
from overlane.model.resources import Resources
from overlane.policy import selection
from overlane.policy.rerouting import VERY_LOSSY, admissible_ms
from overlane.policy.routing import Route, Router
from overlane.policy.selection import why_not_host
from overlane_protocol import revisions

FULL_HOSTS_TRIED = 3  # hosts that look full are asked too, because the view may be stale


class _InReach(NamedTuple):
    """A server that could host the lane if it had room."""

    node: Node
    rtt_ms: float
    lossy: bool


class HostRanker:
    """Ranks servers by the gossiped view alone, for `HostSelector`."""

    def __init__(self, view: BaseView, coverage: Coverage, nearest: int) -> None:
        self._view = view
        self._coverage = coverage
        self._nearest = nearest

    async def rank(self, request: PlacementRequest, refusals: HostRefusals) -> list[Node]:
        """The best N that could host the lane if they had room, in the order to try them."""
        service, name = request.service, request.service.name
        found = self._in_reach(request, refusals)
        shared: dict[str, tuple[int, float]] = {}
        if len(found) > 1 and request.shares_host:
            shared = await self._coverage.rank(service, [x.node.name for x in found], request.near)
        at_limit = self._view.instances.at_limit(service)

        def suits(node: Node) -> tuple[bool, tuple[int, float]]:
            """At `max_instances`, the servers that run the service sort first, however far."""
            return at_limit and not node.runs(name), shared.get(node.name, (0, 0))

        found.sort(key=lambda x: (suits(x.node), x.rtt_ms, x.node.name))
        nearest = [x.node for x in found[: self._nearest]]
        if not request.fastest:
            nearest = selection.rank(nearest, lambda n: n.has_place(name), lambda n: n.usage.lanes)
        # A host that backs off may keep the lane waiting. An endpoint answers at once.
        failed = set() if service.run.endpoints else {n.name for n in nearest if n.failed(name)}
        lossy = {x.node.name for x in found if x.lossy}
        nearest.sort(key=lambda n: (n.name in failed, n.name in lossy, suits(n)))
        return nearest + (self._lacking_secrets(request, refusals) if service.run.secrets else [])

    def _lacking_secrets(self, request: PlacementRequest, refusals: HostRefusals) -> list[Node]:
        """A few whose only fault is a file, which may have been put there a moment ago."""
        view, service = self._view, request.service
        router = view.router(protocol=service.protocol)
        lacking = (
            node
            for name, why in refusals.reasons.items()
            if (node := view.nodes.get(name))
            and node.profile
            and node.profile.secrets is not None
            and why == selection.missing_secret(service, node.profile)
            and name not in view.out_of_service
            and router.route(name, admissible_ms(request.max_rtt_ms))
        )
        return list(islice(lacking, FULL_HOSTS_TRIED))

    def _in_reach(self, request: PlacementRequest, refusals: HostRefusals) -> list[_InReach]:
        view, router = self._view, self._view.router(protocol=request.service.protocol)
        bound_ms = request.max_rtt_ms if request.fastest else admissible_ms(request.max_rtt_ms)
        only, found = request.room_host or request.require_host, []
        surplus = () if request.room_host else surplus_hosts(view, request.service)
        for node in view.present():
            name = node.name
            if node.profile is None or node.profile.role != "server":
                continue
            if name == request.exclude_host or only not in (None, name):
                continue
            if why := why_ineligible(request, name, node.profile):
                refusals.note(name, why, "ineligible")
            elif name in surplus:  # after a partition; it stops when its last lane has gone
                limit = request.service.max_instances
                refusals.note(name, f"its instance is beyond max_instances, {limit}", "ineligible")
            elif (route := router.fastest(name)) is None:
                refusals.note(name, "no path leads there", "unreachable")
            elif bound_ms is not None and route.rtt_ms > bound_ms:
                refusals.note(name, _too_far(route.rtt_ms, request.max_rtt_ms or 0), "sla")
            elif (loss := _least_loss(router, route, bound_ms)) > request.max_loss:
                refusals.note(name, f"the way there loses {loss:.0%}", "sla")
            elif (state := view.out_of_service.get(name)) and not request.room_host:
                refusals.note(name, state.why, state.kind)
            else:
                found.append(_InReach(node, route.rtt_ms, loss >= VERY_LOSSY))
        return found


def worth_asking(
    request: PlacementRequest, ranked: list[Node], refusals: HostRefusals
) -> list[Node]:
    """Those that seem to have the capacity, and then a few that do not."""
    likely: list[Node] = []
    seem_full: list[Node] = []
    for node in ranked:
        need = _need(request, node)
        if selection.fits(need, node.free) and not node.usage.exhausted:
            likely.append(node)
        elif len(seem_full) < FULL_HOSTS_TRIED:
            seem_full.append(node)
        elif node.usage.exhausted:
            refusals.note(node.name, node.usage.exhausted, "exhausted")
        else:
            refusals.note(node.name, selection.shortfall(need, node.free), "capacity")
    return likely + seem_full


def _need(request: PlacementRequest, node: Node) -> Resources:
    service, room = request.service, request.room
    own_instance = room is not None and not room.id.of_client and service.instance.max_rooms == 1
    running = bool(request.room_host) or (node.has_place(service.name) and not own_instance)
    need, others = selection.need_at_host(service, running), request.lanes - 1
    return need.plus(service.host_need.times(others)) if others else need


def why_ineligible(request: PlacementRequest, name: str, profile: Profile) -> str | None:
    """A room's host keeps it, even where it could not open it today."""
    if request.room_host:
        return None
    if request.room and profile.revision < revisions.ROOMS:
        return f"its release, {profile.version}, is too old for rooms and for affinity"
    return why_not_host(request.service, name, profile)


def _least_loss(router: Router, fastest: Route, bound_ms: float | None) -> float:
    cleanest = router.route(fastest.path[-1], bound_ms) if fastest.loss else None
    return (cleanest or fastest).loss


def _too_far(rtt_ms: float, max_rtt_ms: float) -> str:
    why = f"its best rtt is {rtt_ms:.1f} ms, and the SLA allows {max_rtt_ms:g} ms"
    return why if rtt_ms > max_rtt_ms else f"{why}, which leaves no margin for forwarding"
