"""Round trips as arrays, and the searches for paths on them.

`Network` repeats the search of `policy.routing` in a form that is fast for thousands of servers.
Places and servers are indices. A site is a place with a server; sites come first among the places.
"""

import math
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from overlane.solvers.kind import Floats, Indices, Mask
from overlane.solvers.placement.problem import Placement
from overlane.solvers.placement.rounding import ROUNDING, first_least, least

Path = tuple[int, ...]  # the relays, then the host

ANY_RTT_MS = 1e300  # finite, so that a missing link is still too slow
FIRST_BATCH = 16  # relays; fewer means more calls of NumPy, and more relaxes some twice
MAX_STEPS = 4000  # minimal paths can be exponentially many; past this the list is incomplete


class Network:
    """Holds the round trip from each place to each site, and finds routes over relays."""

    def __init__(self, problem: Placement) -> None:
        sites = dict.fromkeys(server.place for server in problem.servers)
        places = sites | dict.fromkeys(client.place for client in problem.clients)
        self.index = {place: i for i, place in enumerate(places)}
        self.site = np.array([self.index[server.place] for server in problem.servers], np.intp)
        self.relays: Mask = np.array(
            [problem.routing and server.role != "edge" for server in problem.servers], bool
        )
        self.link_ms: Floats = np.empty((len(places), len(sites)))  # by place and site
        for place, i in self.index.items():
            row = map(problem.latency.rtt_ms[place].get, sites, repeat(math.inf))
            known = min(i, len(sites))  # the other half is the same by symmetry
            self.link_ms[i, :known] = np.fromiter(row, float, known)
            if i < len(sites):
                self.link_ms[:i, i] = self.link_ms[i, :i]
        for pair, loss in problem.latency.loss.items():
            for a, b in (pair, pair[::-1]):
                if loss >= 1 and a in places and b in sites:
                    self.link_ms[self.index[a], self.index[b]] = math.inf
        np.fill_diagonal(self.link_ms[: len(sites)], 0)
        self._relay_sites = self.sites_of(self.relays)
        self._fastest: dict[int, Floats] = {}

    def sites_of(self, servers: Mask) -> Mask:
        sites = np.zeros(self.link_ms.shape[1], bool)
        sites[self.site[servers]] = True
        return sites

    def direct_ms(self, place: int) -> Floats:
        """To each server."""
        rtt_ms: Floats = self.link_ms[place][self.site]
        return rtt_ms

    def fastest_ms(self, place: int) -> Floats:
        """To each server, if every relay had bandwidth to spare."""
        return self._fastest_to_sites(place)[self.site]

    def searched(self, place: int) -> bool:
        """Whether `fastest_ms` costs nothing."""
        return place in self._fastest or not self.relays.any()

    def nearest(self, place: int, among: Indices, count: int) -> list[int]:
        """Line 17 of algorithm 2. Servers with no direct link come last, by their fastest path."""
        rtt_ms = self.link_ms[place][self.site[among]]
        linked = np.isfinite(rtt_ms)
        nearest = among[linked][least(rtt_ms[linked], count)].tolist()
        if len(nearest) < min(count, len(among)):
            others = among[~linked]
            nearest += others[least(self.fastest_ms(place)[others], count - len(nearest))].tolist()
        return list(nearest)

    def layers(self, place: int, relay_sites: Mask, bound_ms: float) -> list[Floats]:
        """Bellman-Ford: item k has each site's best round trip through at most k relays."""
        layers = [self.link_ms[place]]
        improved = relay_sites
        while len(via := (improved & (layers[-1] < bound_ms)).nonzero()[0]):
            best_ms = layers[-1]
            layers.append(np.minimum(best_ms, self._relayed_ms(best_ms, via)))
            improved = relay_sites & (layers[-1] < best_ms)
        return layers

    def reaches(self, place: int, hosts: Indices, bound_ms: float, relays: Mask) -> Mask:
        """For each of the hosts, whether some path to it is within the bound."""
        doubtful = sites = self.site[hosts]
        for step, best_ms in enumerate(self._improving(place, self.sites_of(relays), bound_ms)):
            doubtful = doubtful[best_ms[doubtful] > bound_ms]
            if len(doubtful) and (step or place in self._fastest):
                # It takes a whole search to show that no path exists, so one is kept for that.
                doubtful = doubtful[self._fastest_to_sites(place)[doubtful] <= bound_ms]
            if not len(doubtful):
                break
        reached: Mask = best_ms[sites] <= bound_ms
        return reached

    def _fastest_to_sites(self, place: int) -> Floats:
        if place not in self._fastest:
            *_, self._fastest[place] = self._improving(place, self._relay_sites, ANY_RTT_MS)
        return self._fastest[place]

    def _improving(self, place: int, relay_sites: Mask, bound_ms: float) -> Iterator[Floats]:
        """Ever shorter round trips to each site, until those within the bound are the shortest.

        It is Dijkstra's search in batches. The nearest relays come first, and often settle it.
        """
        yield (best_ms := self.link_ms[place])
        waiting, batch = relay_sites & (best_ms <= bound_ms), FIRST_BATCH
        while len(via := waiting.nonzero()[0]):
            if len(via) > batch:
                via = via[best_ms[via].argpartition(batch)[:batch]]
            relayed_ms = self._relayed_ms(best_ms, via)
            waiting[via] = False
            waiting |= relay_sites & (relayed_ms < best_ms) & (relayed_ms <= bound_ms)
            yield (best_ms := np.minimum(best_ms, relayed_ms))
            batch *= 3

    def _relayed_ms(self, best_ms: Floats, via: Indices) -> Floats:
        """To each site, with one of these sites as the last relay."""
        through_ms = self.link_ms[via]
        through_ms += best_ms[via, None]
        least_ms: Floats = through_ms.min(axis=0)
        return least_ms

    def route(self, place: int, host: int, bound_ms: float, relays: Mask) -> Path | None:
        """The fewest hops within the bound, then the lowest round trip."""
        target = int(self.site[host])
        if self.link_ms[place, target] <= bound_ms:
            return (host,)
        relay_sites = self.sites_of(relays)
        layers = [self.link_ms[place]]
        if not (relay_sites & (layers[0] + self.link_ms[target] <= bound_ms)).any():
            layers = self.layers(place, relay_sites, bound_ms)
            needed = next((k for k, ms in enumerate(layers) if ms[target] <= bound_ms), None)
            if needed is None:
                return None
            layers = layers[:needed]
        path = [host]
        for best_ms in reversed(layers):
            through_ms = np.where(relay_sites, best_ms + self.link_ms[target], math.inf)
            through_ms[target] = math.inf
            target = first_least(through_ms)
            path.append(int((relays & (self.site == target)).argmax()))
        return tuple(reversed(path))

    def rtt_ms(self, place: int, path: Path) -> float:
        """Equation 17."""
        total_ms = 0.0
        for site in map(self.site.item, path):
            total_ms += self.link_ms.item(place, site)
            place = site
        return total_ms


def minimal_paths(
    network: Network, place: int, host: int, bound_ms: float, relays: Mask, limit: int
) -> tuple[list[Path], bool]:
    """The paths within the bound, fewest hops first, and whether the list is complete.

    A path is dominated, and left out, if another one needs only some of its relays.
    """
    link_ms, site = network.link_ms, network.site
    if link_ms[place, site[host]] <= bound_ms:
        return [(host,)], True
    to_go_ms = network.fastest_ms(int(site[host])) * (1 - ROUNDING)
    last_link_ms = network.direct_ms(int(site[host]))
    found: list[Path] = []
    sufficient: list[frozenset[int]] = []
    # Each prefix has its relays, its round trip, and the best shortcut from it to each server.
    prefixes: list[tuple[Path, float, Floats]] = [((), 0.0, np.where(relays, np.inf, -np.inf))]
    steps = 0
    while prefixes:
        longer = []
        for via, spent_ms, shortcut_ms in prefixes:
            if any(members.issubset(via) for members in sufficient):
                continue
            arrival_ms = spent_ms + network.direct_ms(int(site[via[-1]]) if via else place)
            useful = (arrival_ms < shortcut_ms) & (arrival_ms + to_go_ms <= bound_ms)
            shortcut_ms = np.minimum(shortcut_ms, arrival_ms)
            # A relay beside the one before it, or beside the client, shortens nothing.
            useful &= site != (site[via[-1]] if via else place)
            next_relays = np.flatnonzero(useful)
            for relay in next_relays[np.argsort((arrival_ms + last_link_ms)[next_relays])].tolist():
                steps += 1
                members = frozenset((*via, relay))
                if any(known <= members for known in sufficient):
                    continue
                if steps > MAX_STEPS or len(found) == limit:
                    return found, False
                if arrival_ms[relay] + last_link_ms[relay] <= bound_ms:
                    found.append((*via, relay, host))
                    sufficient.append(members)
                else:
                    longer.append(((*via, relay), float(arrival_ms[relay]), shortcut_ms))
        prefixes = longer
    return found, True


def yen_paths(network: Network, place: int, host: int, bound_ms: float, k: int) -> Iterator[Path]:
    """Algorithm 3, by Yen's: those of the k paths with the fewest hops that meet the bound."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import yen

    on_the_way = network.fastest_ms(place) + network.fastest_ms(int(network.site[host])) <= bound_ms
    relays = np.flatnonzero(network.relays & on_the_way & (network.site != network.site[host]))
    servers = np.append(relays, host)
    sites = network.site[servers]
    client = len(servers)
    link_ms = np.full((client + 1, client + 1), np.inf)
    link_ms[:, :client] = network.link_ms[np.append(sites, place)][:, sites]
    np.fill_diagonal(link_ms, np.inf)
    exists = np.isfinite(link_ms)
    # A hop outweighs any round trip, which then only breaks ties.
    hop = 1 + client * link_ms.max(where=exists, initial=0)
    graph = csr_array(np.where(exists, hop + link_ms, 0))
    for before in yen(graph, client, client - 1, k, return_predecessors=True)[1]:
        backwards = [client - 1]
        while before[backwards[-1]] != client:
            backwards.append(before[backwards[-1]])
        path = tuple(servers[backwards[::-1]].tolist())
        if network.rtt_ms(place, path) <= bound_ms:
            yield path
