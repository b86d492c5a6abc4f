from itertools import combinations, permutations

from hypothesis import given, settings
from hypothesis import strategies as st

from overlane.policy.routing import Link, Router, measure

NODES = "abcdef"


def graph_of(**links):
    graph = {}
    for (a, b), link in links.items():
        link = link if isinstance(link, Link) else Link(link)
        graph.setdefault(a, {})[b] = graph.setdefault(b, {})[a] = link
    return graph


def path(graph, target, bound=None):
    return "".join(Router(graph, "a", lambda _: True).route(target, bound).path)


@settings(deadline=None)
@given(
    st.dictionaries(
        st.sampled_from([a + b for a, b in combinations(NODES, 2)]), st.integers(1, 60)
    ),
    st.sets(st.sampled_from(NODES[1:-1])),
    st.integers(1, 150),
)
def test_the_router_equals_a_search_of_all_paths(links, relays, bound):
    graph = graph_of(**links)
    every = (("a", *via, "f") for n in range(5) for via in permutations(relays, n))
    routes = [route for p in every if (route := measure(graph, p)) and route.rtt_ms <= bound]
    found = Router(graph, "a", relays.__contains__).route("f", bound)
    best = min(((len(route.path), route.rtt_ms) for route in routes), default=None)
    assert (found and (len(found.path), found.rtt_ms)) == best


def test_with_no_bound_only_a_much_slower_direct_link_is_left():
    assert path(graph_of(ab=90, ac=35, cb=35), "b") == "ab"
    assert path(graph_of(ab=240, ac=35, cb=35), "b") == "acb"


def test_a_slower_clean_path_beats_a_lossy_one_if_it_meets_the_bound():
    graph = graph_of(ab=Link(10, 0.3), ac=30, cb=30)
    assert path(graph, "b") == path(graph, "b", 80) == "acb"
    assert path(graph, "b", 50) == "ab"
