"""Chooses a lane's host by OSP (Overlay-Subset Service Placement), and reserves a path to it.

The gossiped view only ranks the candidates. Each owner then grants or declines.
"""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from overlane.errors import RefusedError
from overlane.hosting.replicas import PERMIT_TTL_S
from overlane.lanes.path_selection import PathSelector
from overlane.lanes.reservations import NodeRefusedError, Reservation, Reservations
from overlane.mesh.node import Node
from overlane.mesh.view import Exclusion, View
from overlane.model.catalog import Service
from overlane.policy import selection
from overlane.policy.rerouting import VERY_LOSSY, admissible_ms
from overlane.policy.routing import Route, Router
from overlane.policy.selection import why_not_host

PATHS_PER_HOST = 4  # each try costs a round trip, and the next host may do
FULL_HOSTS_TRIED = 3  # hosts that look full are asked too, because the view may be stale
MAX_REASONS = 64  # in one refusal, which is sent to the client and logged
PERMIT_RETRY_S = 0.25  # each try is a call to every near host, and by each to the arbiter
_GENERIC_CAUSES = ("sla", "standby", "draining", "ineligible")  # the least informative last


@dataclass(frozen=True)
class PlacementRequest:
    """What a new or moving lane needs of its host and its path."""

    service: Service
    max_rtt_ms: float | None
    require_profit: bool = False  # only a new lane is refused on price
    may_preempt: bool = False  # it has no working path, so others may be preempted as a last resort
    first_id: str = ""  # of the lane's first reservation, if it has had one
    max_loss: float = 1.0
    require_host: str | None = None
    exclude_host: str | None = None
    fastest: bool = False  # the SLA is out of reach: take the fastest host and path, not OSP's
    preempt: bool = False
    avoid: frozenset[Exclusion] = frozenset()


class NoHostError(RefusedError):
    """No server granted the lane."""

    causes: Mapping[str, str]  # by server, in the order in which they were tried


@dataclass
class _HostRefusals:
    """Collects why each server was passed over or declined."""

    reasons: dict[str, str] = field(default_factory=dict)
    causes: dict[str, str] = field(default_factory=dict)

    def note(self, node: str, why: str, cause: str) -> None:
        self.reasons[node], self.causes[node] = why, cause

    def error(self, service: str) -> NoHostError:
        counts = Counter(self.causes.values())
        specific = [cause for cause, _ in counts.most_common() if cause not in _GENERIC_CAUSES]
        cause = next(iter(specific + [c for c in _GENERIC_CAUSES if c in counts]), "ineligible")
        reasons = dict(list(self.reasons.items())[-MAX_REASONS:])
        message = "No server can take a lane of" if reasons else "The overlay has no server for"
        tail = ": it would be unprofitable" if cause == "unprofitable" else ""
        error = NoHostError(f"{message} {service}{tail}.", reasons, cause=cause)
        error.causes = self.causes
        return error


class HostSelector:
    """Ranks the nearest eligible servers and tries them in turn, for the ingress and the mover."""

    def __init__(
        self,
        view: View,
        services: Mapping[str, Service],
        paths: PathSelector,
        reservations: Reservations,
        nearest: int,
    ) -> None:
        self._view = view
        self._services = services
        self._paths = paths
        self._reservations = reservations
        self._nearest = nearest

    async def select_host(self, request: PlacementRequest) -> Reservation:
        """Reserves at the first candidate that agrees, or says what each one lacked."""
        deadline = time.monotonic() + PERMIT_TTL_S + PERMIT_RETRY_S
        while True:
            try:
                return await self._select_once(request)
            except NoHostError as error:
                if time.monotonic() > deadline or not self._permit_is_due(request, error.causes):
                    raise
            await asyncio.sleep(PERMIT_RETRY_S)

    def _permit_is_due(self, request: PlacementRequest, causes: Mapping[str, str]) -> bool:
        """Whether a new lane met `max_instances` only because of an instance on its way out."""
        if request.first_id or "max_instances" not in causes.values():
            return False
        hosts = [
            n for n in self._view.hosts_of(request.service.name) if causes.get(n) != "ineligible"
        ]
        return len(hosts) < (request.service.max_instances or 0)

    async def _select_once(self, request: PlacementRequest) -> Reservation:
        refusals = _HostRefusals()
        nearest = self._nearest_hosts(request, refusals)
        candidates = self._candidates(request, nearest, refusals)
        reservation = await self._try_each(request, candidates, refusals)
        outranked = filter(request.service.outranks, self._services.values())
        if reservation is None and request.may_preempt and any(outranked):
            full = [n for n in nearest if refusals.causes[n.name] in ("capacity", "lease")]
            reservation = await self._try_each(replace(request, preempt=True), full, refusals)
        if reservation is None:
            raise refusals.error(request.service.name)
        return reservation

    async def reserve_path(
        self, reservation: Reservation, request: PlacementRequest, host: str
    ) -> None:
        """Takes the best path to the host that every owner on it agrees to."""
        avoid = set(request.avoid)
        tried: set[tuple[str, ...]] = set()
        first = None  # as text, since an error that is kept makes a cycle with its traceback
        while len(tried) < PATHS_PER_HOST:
            route = self._paths.choose(
                request.service,
                host,
                self._bound_ms(request, host),
                avoid=avoid,
                current_path=reservation.path,
                require_profit=request.require_profit and not request.preempt,
            )
            if route is None or route.path in tried:
                break
            tried.add(route.path)
            try:
                await self._reservations.reserve(
                    reservation, request.service, route.path, request.preempt
                )
            except NodeRefusedError as error:
                who = "" if error.node == host else f"{error.node}, on the way: "
                first = first or (f"{who}{error}", error.cause)
                exclusions = _exclusions_after(route.path, error)
                if not exclusions and error.cause != "unreachable":
                    raise RefusedError(f"{who}{error}", cause=error.cause) from None
                avoid |= exclusions
            else:
                return
        why, cause = first or ("no path leads there", "unreachable")
        raise RefusedError(why, cause=cause)

    async def _try_each(
        self, request: PlacementRequest, nodes: list[Node], refusals: _HostRefusals
    ) -> Reservation | None:
        for node in nodes:
            reservation = Reservation(secrets.token_hex(8), request.first_id)
            try:
                await self.reserve_path(reservation, request, node.name)
            except RefusedError as error:
                refusals.note(node.name, str(error), error.cause)
            else:
                return reservation
        return None

    def _bound_ms(self, request: PlacementRequest, host: str) -> float | None:
        router = self._view.router(protocol=request.service.protocol)
        best = router.fastest(host) if request.fastest else None
        return best.rtt_ms * 1.05 + 1 if best else admissible_ms(request.max_rtt_ms)

    def _nearest_hosts(self, request: PlacementRequest, refusals: _HostRefusals) -> list[Node]:
        """The N nearest that could host the lane if they had room, in the order to try them."""
        service, router = request.service, self._view.router(protocol=request.service.protocol)
        bound_ms = request.max_rtt_ms if request.fastest else admissible_ms(request.max_rtt_ms)
        at_limit = service.max_instances is not None and (
            len(self._view.hosts_of(service.name)) >= service.max_instances
        )
        in_reach: list[tuple[bool, float, str, Node]] = []
        lossy = set()
        for node in self._view.present():
            name = node.name
            if node.profile is None or node.profile.role != "server":
                continue
            if name == request.exclude_host or request.require_host not in (None, name):
                continue
            if why := why_not_host(service, name, node.profile):
                refusals.note(name, why, "ineligible")
            elif (route := router.fastest(name)) is None:
                refusals.note(name, "no path leads there", "unreachable")
            elif bound_ms is not None and route.rtt_ms > bound_ms:
                refusals.note(name, _too_far(route.rtt_ms, request.max_rtt_ms or 0), "sla")
            elif (loss := _least_loss(router, route, bound_ms)) > request.max_loss:
                refusals.note(name, f"the way there loses {loss:.0%}", "sla")
            elif state := self._view.out_of_service.get(name):
                refusals.note(name, state.why, "draining" if state.draining else "standby")
            else:
                if loss >= VERY_LOSSY:
                    lossy.add(name)
                # At `max_instances`, the servers that run the service sort first, however far.
                in_reach.append(
                    (at_limit and not node.runs(service.name), route.rtt_ms, name, node)
                )
        nearest = [node for *_, node in sorted(in_reach)[: self._nearest]]
        if not request.fastest:
            nearest = selection.rank(
                nearest, lambda n: n.runs(service.name), lambda n: n.usage.lanes
            )
        # A host that backs off may keep the lane waiting. An endpoint answers at once.
        failed = (
            set() if service.run.endpoints else {n.name for n in nearest if n.failed(service.name)}
        )
        return sorted(nearest, key=lambda node: (node.name in failed, node.name in lossy))

    def _candidates(
        self, request: PlacementRequest, nearest: list[Node], refusals: _HostRefusals
    ) -> list[Node]:
        likely: list[Node] = []
        seem_full: list[Node] = []
        for node in nearest:
            need = selection.need_at_host(request.service, node.runs(request.service.name))
            if selection.fits(need, node.free) and not node.usage.exhausted:
                likely.append(node)
            elif len(seem_full) < FULL_HOSTS_TRIED:
                seem_full.append(node)
            elif node.usage.exhausted:
                refusals.note(node.name, node.usage.exhausted, "exhausted")
            else:
                refusals.note(node.name, selection.shortfall(need, node.free), "capacity")
        return likely + seem_full


def _least_loss(router: Router, fastest: Route, bound_ms: float | None) -> float:
    cleanest = router.route(fastest.path[-1], bound_ms) if fastest.loss else None
    return (cleanest or fastest).loss


def _too_far(rtt_ms: float, max_rtt_ms: float) -> str:
    why = f"its best rtt is {rtt_ms:.1f} ms, and the SLA allows {max_rtt_ms:g} ms"
    return why if rtt_ms > max_rtt_ms else f"{why}, which leaves no margin for forwarding"


def _exclusions_after(path: tuple[str, ...], error: NodeRefusedError) -> set[Exclusion]:
    """What to avoid after a node of the path declined."""
    relays = path[1:-1]
    if error.lease_to:
        return {frozenset((error.node, error.lease_to))}
    if error.node in relays:
        return {error.node}
    return set(relays) if error.cause == "unreachable" else set()
