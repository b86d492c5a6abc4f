"""More paths than the router's one: all that an exact model needs, and Yen's alternatives."""

from collections.abc import Iterator

import numpy as np

from overlane.solvers.placement.network import Floats, Mask, Network, Path

MAX_STEPS = 4000


def minimal_paths(
    network: Network, place: int, host: int, bound_ms: float, relays: Mask, limit: int
) -> tuple[list[Path], bool]:
    """The paths within the bound, fewest hops first, and whether these are all that matter.

    A path does not matter if another one needs only some of its relays: that one spends less.
    """
    link_ms, site = network.link_ms, network.site
    if link_ms[place, site[host]] <= bound_ms:
        return [(host,)], True
    to_go_ms = network.fastest_ms(int(site[host])) * (1 - 1e-12)
    last_link_ms = network.direct_ms(int(site[host]))
    found: list[Path] = []
    sufficient: list[frozenset[int]] = []
    # Each beginning has its relays, its round trip, and the best shortcut from it to each server.
    beginnings: list[tuple[Path, float, Floats]] = [((), 0.0, np.where(relays, np.inf, -np.inf))]
    steps = 0
    while beginnings:
        longer = []
        for via, spent_ms, shortcut_ms in beginnings:
            if any(members.issubset(via) for members in sufficient):
                continue
            arrival_ms = spent_ms + network.direct_ms(int(site[via[-1]]) if via else place)
            useful = (arrival_ms < shortcut_ms) & (arrival_ms + to_go_ms <= bound_ms)
            shortcut_ms = np.minimum(shortcut_ms, arrival_ms)
            # A relay beside the one before it, or beside the client, shortens nothing.
            useful &= site != (site[via[-1]] if via else place)
            onward = np.flatnonzero(useful)
            for relay in onward[np.argsort((arrival_ms + last_link_ms)[onward])].tolist():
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
        beginnings = longer
    return found, True


def yen_paths(network: Network, place: int, host: int, bound_ms: float, k: int) -> Iterator[Path]:
    """Algorithm 3: those of the k paths with the fewest hops that meet the bound."""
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
