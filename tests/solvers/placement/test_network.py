"""The searches on arrays, against the live agent's router and against trying every path."""

from itertools import combinations, permutations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from overlane.policy.routing import Link, Router, measure
from overlane.solvers.placement.network import Network, minimal_paths, yen_paths
from overlane.solvers.runner import load
from tests.solvers.placement.cases import problem

SERVERS = "abcde"
PAIRS = list(combinations("z" + SERVERS, 2))


@settings(deadline=None, max_examples=150)
@given(
    st.lists(st.sampled_from([0, 3, 5, 8, 13, 60]), min_size=len(PAIRS), max_size=len(PAIRS)),
    st.sets(st.sampled_from(SERVERS), max_size=2),
    st.integers(5, 40),
)
def test_every_search_agrees(rtts_ms, edges, bound):
    latency = {name: {} for name in "z" + SERVERS}
    for (a, b), ms in zip(PAIRS, rtts_ms, strict=True):
        if ms:
            latency[a][b] = latency[b][a] = ms
    graph = {a: {b: Link(ms) for b, ms in row.items()} for a, row in latency.items()}
    servers = {name: {"role": "edge" if name in edges else "server"} for name in SERVERS}
    network = Network(load(problem(latency, servers, {}, {"z": {}}))[1])
    place, relays = network.index["z"], network.relays
    router = Router(graph, "z", lambda name: name not in edges)

    def merit(path):
        return path and (len(path), network.rtt_ms(place, path))

    fastest = [r.rtt_ms if (r := router.fastest(name)) else np.inf for name in SERVERS]
    assert network.fastest_ms(place).tolist() == fastest
    distance = [
        (0, latency["z"][n]) if n in latency["z"] else (1, ms)
        for n, ms in zip(SERVERS, fastest, strict=True)
    ]
    servers = np.arange(len(SERVERS))
    assert network.nearest(place, servers, 2) == sorted(servers, key=distance.__getitem__)[:2]

    for host, name in enumerate(SERVERS):
        live = router.route(name, bound)
        best = live and (len(live.path) - 1, live.rtt_ms)
        assert merit(network.route(place, host, bound, relays)) == best
        assert network.reaches(place, np.array([host]), bound, relays)[0] == bool(live)
        if host:
            continue
        assert merit(next(yen_paths(network, place, host, bound, 65), None)) == best
        others = set(SERVERS) - edges - {name}
        every = {
            frozenset(via)
            for n in range(len(others) + 1)
            for via in permutations(others, n)
            if (route := measure(graph, ("z", *via, name))) and route.rtt_ms <= bound
        }
        found, complete = minimal_paths(network, place, host, bound, relays, 100)
        assert complete
        assert all(network.rtt_ms(place, path) <= bound for path in found)
        assert {frozenset(SERVERS[o] for o in path[:-1]) for path in found} == {
            via for via in every if not any(other < via for other in every)
        }
