"""From mixes of lanes to a layout: each mix gets a server, and each of its seats a client."""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from overlane.solvers.placement.coverage import Coverage
from overlane.solvers.placement.layout import Layout
from overlane.solvers.placement.mixes import Mixes
from overlane.solvers.placement.network import Floats, Indices
from overlane.solvers.placement.search import Search


def layout_from_mixes(search: Search, coverage: Coverage, time_limit_s: float) -> Layout:
    mixes = Mixes(search, coverage, time_limit_s)
    seats = _seats(coverage, mixes.classes, mixes.plan())
    layout = search.start.copy()
    for s in np.flatnonzero(seats.any(axis=1)).tolist():
        if search.remaining_s:
            _fill_seats(layout, s, seats[s])
    search.packer.pack(layout, search.run)
    return layout


def _seats(coverage: Coverage, classes: list[Indices], plan: list[tuple[int, Floats]]) -> Indices:
    """By service and server. Each mix goes where most of the demand for it is still unmet."""
    claim = np.zeros(coverage.most_lanes.shape)  # each group's demand, spread over its reach
    for s, count, reach in zip(coverage.service, coverage.count, coverage.reach, strict=True):
        claim[s] += reach * (count / max(np.count_nonzero(reach), 1))
    claim /= np.maximum(claim.max(axis=1, keepdims=True), 1e-9)
    seats = np.zeros(claim.shape, np.intp)
    taken = np.zeros(coverage.reach.shape[1], bool)
    # The mixes that mind most where they go choose first.
    spread = claim.std(axis=1)
    for c, mix in sorted(plan, key=lambda item: -item[1] @ spread):
        servers, services = classes[c][~taken[classes[c]]], np.flatnonzero(mix)
        server = servers[(mix[services] @ claim[services][:, servers]).argmax()]
        seats[:, server], taken[server] = mix, True
    return seats


def _fill_seats(layout: Layout, s: int, seats: Indices) -> None:
    """A maximum flow from the clients' places to the hosts, over direct links."""
    case, network = layout.case, layout.case.network
    waiting = defaultdict(list)
    for r in case.of_service[s]:
        if r not in layout.paths and layout.client_has_room(r):
            waiting[case.requests[r].place].append(r)
    places, hosts = np.array(list(waiting), np.intp), np.flatnonzero(seats)
    wanted = np.array([len(requests) for requests in waiting.values()], np.intp)
    i, j = np.nonzero(network.link_ms[places][:, network.site[hosts]] <= case.bound_ms[s])
    first_host = len(places)
    source, sink = first_host + len(hosts), first_host + len(hosts) + 1
    tails = np.concatenate([np.full(len(places), source), i, first_host + np.arange(len(hosts))])
    heads = np.concatenate([np.arange(len(places)), first_host + j, np.full(len(hosts), sink)])
    capacity = np.concatenate([wanted, wanted[i], seats[hosts]]).astype(np.int32)
    graph = csr_array((capacity, (tails, heads)), shape=(sink + 1, sink + 1))
    flow = maximum_flow(graph, source, sink).flow[:first_host, first_host:source].tocoo()
    flow.eliminate_zeros()
    for place, host, count in zip(places[flow.row], hosts[flow.col], flow.data, strict=True):
        for r in (waiting[place].pop() for _ in range(int(count))):
            if layout.admits(r, path := (int(host),)):
                layout.add(r, path)
