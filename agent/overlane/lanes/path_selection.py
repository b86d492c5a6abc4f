"""The path that a lane should take to a host, given what gossip says of relays and leases."""

import math
from collections.abc import Set
from itertools import pairwise

from overlane.errors import RefusedError
from overlane.lanes.lease_prices import LeasedHop, LeasePriceCache
from overlane.mesh.base_view import BaseView, Exclusion
from overlane.model.catalog import Service
from overlane.policy.routing import Route
from overlane.policy.selection import fits
from overlane.policy.shadow_prices import best_path
from overlane.state.catalog_tables import CatalogTables

MAX_SEARCHES = 48  # for one host; the subsets of leases to avoid grow exponentially
MAX_REMEMBERED = 1024  # hosts and bounds; when it is full the cache starts again
NEGLIGIBLE = 1e-3  # of the reward: no lane takes a detour to save less

Options = list[tuple[Route, list[LeasedHop]]]


class PathSelector:
    """Chooses among cached paths, which last until links change or a lease comes or goes."""

    def __init__(self, view: BaseView, prices: LeasePriceCache, catalog: CatalogTables) -> None:
        self._view = view
        self._prices = prices
        self._catalog = catalog
        self._remembered: dict[object, Options] = {}
        view.links_changed.subscribe(self._remembered.clear)
        prices.leases_changed.subscribe(self._remembered.clear)

    def choose(
        self,
        service: Service,
        host: str,
        max_rtt_ms: float | None,
        *,
        avoid: Set[Exclusion] = frozenset(),
        current_path: tuple[str, ...] = (),
        require_profit: bool = False,
    ) -> Route | None:
        """Prefers what seems to have room; if nothing does, the owners may know better.

        `current_path` is granted already. A lane with a charge takes the cheapest path, and
        with `require_profit` raises RefusedError where even that does not pay.
        """
        avoid = avoid | self._view.unaware_of(service)
        if current_path:
            best = self._view.router(avoid, service.protocol).route(host, max_rtt_ms)
            if best is None or best.path == current_path:
                return best
        options = self._options(host, max_rtt_ms, frozenset(avoid), service.protocol)
        if not options:
            return None
        first = options[0][0]
        if full := self._full_relays(service, options, current_path):
            options = self._options(host, max_rtt_ms, frozenset(avoid | full), service.protocol)
        reward = self._catalog.reward(service)
        held = set(map(frozenset, pairwise(current_path)))
        prices = []
        for route, leased_hops in options:
            price = 0.0
            for hop in leased_hops:
                if not held or hop.link not in held:
                    price += self._prices.price(hop, service)
            if price < math.inf and not reward:
                return route
            prices.append(price)
        if min(prices, default=math.inf) == math.inf:
            return first
        place, gain = best_path(reward, [p if p > NEGLIGIBLE * reward else 0 for p in prices])
        if place is None and not require_profit:
            return options[prices.index(min(prices))][0]
        if place is None:
            raise RefusedError(_unprofitable(reward, reward - gain), cause="unprofitable")
        return options[place][0]

    def why_unprofitable(self, service: Service, path: tuple[str, ...]) -> str | None:
        """As in `choose`, a path that looks full has no price, and its owners decide."""
        if not service.charge:
            return None
        reward = self._catalog.reward(service)
        price = sum(self._prices.price(hop, service) for hop in self._prices.leased_hops(path))
        pays = price == math.inf or best_path(reward, [price])[0] is not None
        return None if pays else _unprofitable(reward, price)

    def _full_relays(
        self, service: Service, options: Options, current_path: tuple[str, ...]
    ) -> set[str]:
        """All that look full, if any of them is in the way."""
        nodes = self._view.nodes

        def is_full(name: str) -> bool:
            return name not in current_path and not fits(service.relay_need, nodes[name].free)

        relays = {name for route, _ in options for name in route.path[1:-1]}
        limited = service.relay_need.in_mbps and any(map(is_full, relays))
        return set(filter(is_full, nodes)) if limited else set()

    def _options(
        self, host: str, max_rtt_ms: float | None, avoid: frozenset[Exclusion], protocol: str
    ) -> Options:
        """The best path, then the best without each of its leases, and so on.

        Every feasible path's leases include those of one of these. So whatever the prices, a
        cheapest path is among them, unless there are more than the searches allowed.
        """
        key = host, max_rtt_ms, avoid, protocol
        if key not in self._remembered:
            if len(self._remembered) >= MAX_REMEMBERED:
                self._remembered.clear()
            found: dict[Route, list[LeasedHop]] = {}
            queue = [avoid]
            for exclusions in queue:
                if route := self._view.router(exclusions, protocol).route(host, max_rtt_ms):
                    found[route] = self._prices.leased_hops(route.path)
                    more = (exclusions | {hop.link} for hop in found[route])
                    queue += [each for each in more if each not in queue]
                    del queue[MAX_SEARCHES:]
            self._remembered[key] = list(found.items())
        return self._remembered[key]


def _unprofitable(reward: float, price: float) -> str:
    why = f"unprofitable: it earns {reward:.4g}, and the lowest shadow price of a path there"
    return f"{why} is {price:.4g}"
