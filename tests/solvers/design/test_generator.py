import hashlib
import json
import re

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components, shortest_path

from overlane.errors import InputError
from overlane.solvers import generate, solve
from overlane.solvers.design.generator import Options, draw_scenario

# GT-ITM's own figures for the ten graphs of its sample `ts100`, by Calvert and Zegura.
TS100_SIDE = 89
TS100 = {
    "mean degree": (3.74, 3.54, 3.36, 3.32, 3.70, 3.52, 3.58, 3.82, 3.78, 3.86),
    "mean depth in hops": (8.96, 8.11, 9.38, 9.20, 7.75, 7.41, 7.39, 8.72, 8.61, 8.98),
    "mean depth in length": (158.3, 177.7, 187.8, 198.3, 159.7, 156.3, 150.7, 204.9, 165.2, 174.6),
}


def transit_stub(seed=0, **options):
    return draw_scenario(Options(topology="transit-stub", **options), seed)


def lengths_of(topology):
    lengths = np.zeros((len(topology.places),) * 2)
    a, b = topology.pairs.T
    lengths[a, b] = np.linalg.norm(topology.places[a] - topology.places[b], axis=1)
    return lengths


def test_the_random_network_is_the_papers():
    problem = generate("design", 4, homes=2)
    assert problem == generate("design", 4, homes=2) != generate("design", 5, homes=2)
    cost = {(link["from"], link["to"]): link["cost"] for link in problem["links"]}
    assert len(cost) == 30 * 29
    assert all(cost[b, a] == c < 1.5 * 1415 / 200 for (a, b), c in cost.items())
    assert all(len(user["access"]) >= 2 and 5 <= user["price"] <= 15 for user in problem["users"])
    assert all(destination["egress"] for destination in problem["destinations"])


@pytest.mark.parametrize("sites", [1, 2, 50, 200])
def test_a_transit_stub_network_is_sparse_and_connected(sites):
    problem = generate("design", topology="transit-stub", sites=sites)
    reached = {"s0"}
    for _ in range(sites):
        reached |= {link["to"] for link in problem["links"] if link["from"] in reached}
    assert len(reached) == sites
    assert len(problem["links"]) <= 4 * sites


def test_more_homes_than_any_place_offers():
    with pytest.raises(InputError, match="No place is near 3 sites"):
        generate("design", sites=2, homes=3)


@pytest.mark.parametrize(
    ("seed", "options", "digest"),
    [
        (0, {}, "610ad4b62663"),
        (7, {"sites": 50, "homes": 2, "budget": 900, "price": 7}, "5b8f19792f71"),
    ],
)
def test_a_seed_gives_the_random_network_of_release_1_0(seed, options, digest):
    text = json.dumps(generate("design", seed, **options))
    assert hashlib.sha256(text.encode()).hexdigest()[:12] == digest


def test_transit_stub_networks_measure_as_gt_itms_own_samples_do():
    ours = {name: [] for name in TS100}
    for seed in range(40):
        lengths = lengths_of(transit_stub(seed, sites=100, side=TS100_SIDE).topology)
        ours["mean degree"].append(2 * np.count_nonzero(lengths) / 100)
        for name, hops in (("mean depth in hops", True), ("mean depth in length", False)):
            ours[name].append(shortest_path(lengths, directed=False, unweighted=hops).max(1).mean())
    for name, theirs in TS100.items():
        error = np.sqrt(sum(np.var(each, ddof=1) / len(each) for each in (theirs, ours[name])))
        assert np.mean(ours[name]) == pytest.approx(np.mean(theirs), abs=3 * error), name


@pytest.mark.parametrize(("sites", "transit"), [(50, 2), (100, 4), (200, 8)])
def test_each_stub_domain_has_one_link_to_the_backbone(sites, transit):
    scenario = transit_stub(sites=sites, users=100, destinations=100)
    linked = lengths_of(scenario.topology) > 0
    stubs, stub_of = connected_components(linked[transit:, transit:], directed=False)
    assert stubs == 3 * transit
    assert sorted(stub_of[np.nonzero(linked[:transit, transit:])[1]]) == list(range(stubs))
    for endpoint in [user for _, user in scenario.users] + scenario.destinations:
        assert len(endpoint.sites) == 1
        assert endpoint.sites[0] >= transit


def test_every_size_gives_a_connected_network_within_its_square():
    for sites in [*range(1, 65), 137, 138, 1000]:
        topology = transit_stub(sites, sites=sites, stub_link_chance=0.2).topology
        assert connected_components(lengths_of(topology), directed=False)[0] == 1, sites
        assert (topology.pairs[:, 0] < topology.pairs[:, 1]).all(), sites
        assert 0 <= topology.places.min() <= topology.places.max() <= topology.side, sites


def test_a_denser_stub_domain_has_more_links():
    sparse, dense = (transit_stub(sites=100, stub_link_chance=p).topology for p in (0.42, 0.8))
    assert len(dense.pairs) > 1.4 * len(sparse.pairs)


def test_side_stretches_a_transit_stub_network_over_several_providers():
    small, stretched = transit_stub(sites=80, side=100), transit_stub(sites=80)
    assert stretched.topology.places == pytest.approx(small.topology.places * 10)
    assert set(small.link_costs) == {1}
    assert len(set(stretched.link_costs)) > 20


@pytest.mark.parametrize("topology", ["random", "transit-stub"])
def test_reach_decides_which_sites_a_user_has(topology):
    scenario = draw_scenario(Options(topology=topology, side=500, reach=70), 0)
    assert 250 < scenario.topology.places.max() <= 500
    for _, user in scenario.users:
        near = np.hypot(*(scenario.topology.places - user.place).T) <= 70
        assert user.sites.tolist() == np.flatnonzero(near).tolist() != []


@pytest.mark.parametrize("seed", range(3))
def test_the_default_demand_fits_a_transit_stub_network(seed):
    problem = generate("design", seed, topology="transit-stub", install_cost=0)
    assert solve(problem).status == "optimal"


def test_a_transit_stub_user_has_a_site_for_each_home():
    problem = generate("design", topology="transit-stub", homes=3)
    assert {len(user["access"]) for user in problem["users"]} == {3}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"topology": "transit-stub", "sites": 3, "homes": 3}, "but the network has 2"),
        ({"topology": "transit-stub", "stub_link_chance": 0}, "stub_link_chance"),
        ({"stub_link_chance": 0.5}, "needs the topology transit-stub"),
        ({"reach": 1e-6}, "a longer reach"),
        ({"side": 0}, "side"),
        ({"side": 1e300}, "side"),
    ],
)
def test_bad_flags_name_their_cause(options, words):
    with pytest.raises(InputError, match=re.escape(words)):
        generate("design", **options)
