"""The path that a lane should take to a host, given what gossip says of relays and leases."""

from collections.abc import Set

from overlane.mesh.view import Obstacle, View
from overlane.model.catalog import Service
from overlane.policy.routing import Route
from overlane.policy.selection import fits


class Paths:
    def __init__(self, view: View) -> None:
        self._view = view

    def choose(
        self,
        service: Service,
        host: str,
        max_rtt_ms: float | None,
        *,
        avoid: Set[Obstacle] = frozenset(),
        holding: tuple[str, ...] = (),
        priced: bool = False,
    ) -> Route | None:
        """Prefers what seems to have room. The nodes of `holding` have granted it already."""
        route = self._view.router(avoid).route(host, max_rtt_ms)
        if route is None or len(route.path) <= 2:
            return route
        full = {
            node.name
            for node in self._view.present()
            if node.name not in holding and not fits(service.relay_need, node.free)
        }
        return self._view.router(avoid | full).route(host, max_rtt_ms) or route

    def culprits(self, path: tuple[str, ...], node: str, cause: str) -> set[Obstacle]:
        """What to steer clear of after a node of the path declined."""
        relays = path[1:-1]
        if node in relays:
            return {node}
        return set(relays) if cause == "unreachable" else set()
