"""Finds a lane's host and path: OSP on the gossiped view, and the owners have the last word."""

import secrets
from collections import Counter
from collections.abc import Callable, Set
from dataclasses import dataclass, field

from overlane.errors import RefusedError
from overlane.lanes.reservations import DeclinedError, Reservation, Reservations
from overlane.mesh.view import Node, View
from overlane.model.catalog import Service
from overlane.policy import selection
from overlane.policy.eligibility import why_not_host
from overlane.policy.routing import Route

PATHS_PER_HOST = 4
LONG_SHOTS = 3  # hosts that look full are asked too, because the view may be stale
MAX_REASONS = 64


@dataclass
class _Refusal:
    reasons: dict[str, str] = field(default_factory=dict)
    causes: Counter[str] = field(default_factory=Counter)

    def note(self, node: str, why: str, cause: str) -> None:
        if node not in self.reasons:
            self.reasons[node] = why
            self.causes[cause] += 1

    def error(self, service: str) -> RefusedError:
        # What stopped the hosts that came closest says most.
        telling = [c for c, _ in self.causes.most_common() if c not in ("ineligible", "sla")]
        cause = next(iter(telling), "sla" if self.causes["sla"] else "ineligible")
        reasons = dict(list(self.reasons.items())[-MAX_REASONS:])
        message = "No server can take a lane of" if reasons else "The overlay has no server for"
        return RefusedError(f"{message} {service}.", reasons, cause=cause)


class Placer:
    def __init__(self, view: View, reservations: Reservations, nearest: int) -> None:
        self._view = view
        self._reservations = reservations
        self._nearest = nearest

    async def place(
        self,
        service: Service,
        max_rtt_ms: float | None,
        on_lost: Callable[[Reservation, str, str], None],
    ) -> Reservation:
        """Reserves at the first candidate that agrees, or says what each one lacked."""
        refusal = _Refusal()
        for node in self._candidates(service, max_rtt_ms, refusal):
            held = Reservation(secrets.token_hex(8), on_lost)
            try:
                await self.reserve_path(held, service, node.name, max_rtt_ms)
            except RefusedError as error:
                refusal.note(node.name, str(error), error.cause)
            else:
                return held
        raise refusal.error(service.name)

    async def reserve_path(
        self, held: Reservation, service: Service, host: str, max_rtt_ms: float | None
    ) -> None:
        """Takes the best path to the host whose relays agree."""
        avoid: set[str] = set()
        tried: set[tuple[str, ...]] = set()
        refusal = RefusedError("no path leads there", cause="unreachable")
        while len(tried) < PATHS_PER_HOST:
            route = self.route(service, host, max_rtt_ms, avoid, held.path)
            if route is None or route.path in tried:
                break
            tried.add(route.path)
            try:
                return await self._reservations.reserve(held, service, route.path)
            except DeclinedError as error:
                who = "" if error.node == host else f"{error.node}, on the way: "
                refusal = RefusedError(f"{who}{error}", cause=error.cause)
                relays = route.path[1:-1]
                if error.node in relays:
                    avoid.add(error.node)
                elif error.cause == "unreachable":
                    avoid.update(relays)
                else:
                    break
        raise refusal

    def route(
        self,
        service: Service,
        host: str,
        max_rtt_ms: float | None,
        avoid: Set[str] = frozenset(),
        holding: tuple[str, ...] = (),
    ) -> Route | None:
        """Prefers relays that seem to have room. Those in `holding` have granted it already."""
        route = self._view.router(avoid).route(host, max_rtt_ms)
        if route is None or len(route.path) <= 2:
            return route
        full = {
            node.name
            for node in self._view.present()
            if node.name not in holding and not selection.fits(service.relay_need, node.free)
        }
        return self._view.router(avoid | full).route(host, max_rtt_ms) or route

    def _candidates(
        self, service: Service, bound_ms: float | None, refusal: _Refusal
    ) -> list[Node]:
        router = self._view.router()
        in_reach: list[tuple[float, str, Node]] = []
        for node in self._view.present():
            if node.profile is None or node.profile.role != "server":
                continue
            if why := why_not_host(service, node.name, node.profile):
                refusal.note(node.name, why, "ineligible")
            elif (route := router.fastest(node.name)) is None:
                refusal.note(node.name, "no path leads there", "unreachable")
            elif bound_ms is not None and route.rtt_ms > bound_ms:
                why = f"its best rtt is {route.rtt_ms:.1f} ms, and the SLA allows {bound_ms:g} ms"
                refusal.note(node.name, why, "sla")
            else:
                in_reach.append((route.rtt_ms, node.name, node))

        def runs(node: Node) -> bool:
            return service.name in node.usage.instances

        nearest = [node for _, _, node in sorted(in_reach)[: self._nearest]]
        likely: list[Node] = []
        long_shots: list[Node] = []
        for node in selection.rank(nearest, runs, lambda node: node.usage.lanes):
            need = selection.need_at_host(service, runs(node))
            if selection.fits(need, node.free):
                likely.append(node)
            elif len(long_shots) < LONG_SHOTS:
                long_shots.append(node)
            else:
                refusal.note(node.name, selection.shortfall(need, node.free), "capacity")
        return likely + long_shots
