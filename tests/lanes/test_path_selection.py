from types import SimpleNamespace

import pytest

from overlane.errors import RefusedError
from overlane.lanes.lease_prices import LeasePriceCache
from overlane.lanes.path_selection import PathSelector
from overlane.model.catalog import Lease, Service
from overlane.policy.routing import Link, Router, without
from overlane.runtime.topic import Topic

SERVICE = Service(name="s", run={"command": ["s"]}, charge=1)
GRAPH = {"a": {"b": Link(10), "r": Link(20)}, "r": {"b": Link(20)}}
DIRECT, DETOUR = ("a", "b"), ("a", "r", "b")


def paths_at(**prices):
    view = SimpleNamespace(
        nodes={},
        router=lambda avoid, protocol: Router(without(GRAPH, avoid), "a", bool, protocol),
        unaware_of=lambda service: frozenset(),
        links_changed=Topic(),
    )
    leases = {"/".join(ends): Lease(between=tuple(ends)) for ends in prices}
    catalog = SimpleNamespace(leases=leases, changed=Topic(), reward=lambda s: s.charge or 0)
    fixed = LeasePriceCache(view, catalog)
    fixed.price = lambda hop, service: prices[hop.owner + hop.peer]
    return PathSelector(view, fixed, catalog)


def test_a_lane_takes_the_greatest_gain_within_its_sla_and_stays_there():
    paths = paths_at(ab=0.8, ar=0.1, br=0.2)
    assert paths.choose(SERVICE, "b", 100, require_profit=True).path == DETOUR
    assert paths.choose(SERVICE, "b", 100, current_path=DETOUR).path == DETOUR
    assert paths.choose(SERVICE, "b", 30, require_profit=True).path == DIRECT


def test_only_a_new_lane_with_a_charge_is_refused_on_price():
    paths = paths_at(ab=3, ar=2)
    with pytest.raises(RefusedError, match=r"it earns 1, .* is 2$"):
        paths.choose(SERVICE, "b", 100, require_profit=True)
    assert paths.choose(SERVICE, "b", 100).path == DETOUR
    free = SERVICE.model_copy(update={"charge": None})
    assert paths.choose(free, "b", 100, require_profit=True).path == DIRECT
