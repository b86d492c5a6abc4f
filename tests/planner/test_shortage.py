from types import MethodType, SimpleNamespace

import pytest

from overlane.mesh.base_view import BaseView
from overlane.mesh.node import Node
from overlane.model.catalog import STANDBY, Lease, NodeState, Service
from overlane.model.records import Profile, Usage
from overlane.planner.shortage import Response, respond
from overlane.policy.routing import Link

SERVICE = Service(
    name="s",
    run={"endpoints": dict.fromkeys(("awake", "cheap", "dear"), "127.0.0.1:1")},
    lane={"cpu": 1, "reply_mbps": 1},
)
STEERED = [("a", "awake")]
WAKE_CHEAP, WAKE_DEAR = Response(wake=("cheap",)), Response(wake=("dear",))


def answer(
    causes,
    *,
    cheap=1,
    dear=1,
    preferred=(),
    replans=True,
    allowed=True,
    stopped=(),
    used=(0, 0),
    cpu=4,
    relays=(),
    failed=(),
    **states,
):
    """The edge `a` leases a link to each server. `cheap` and `dear` are on standby."""
    profiles = {
        "a": Profile(role="edge"),
        "awake": Profile(),
        "cheap": Profile(cost={"per_hour": 1}, capacity={"cpu": cpu}),
        "dear": Profile(cost={"per_hour": 9}),
    }
    nodes = {name: Node(SimpleNamespace(name=name), each) for name, each in profiles.items()}
    nodes["a"].usage = Usage(leases={"cheap": used})
    present = [name for name in nodes if name not in stopped]
    view = SimpleNamespace(
        name="a",
        nodes=nodes,
        graph={
            "a": {name: Link(5) for name in present[1:]},
            "awake": dict.fromkeys(relays, Link(5)),
        },
        out_of_service={"cheap": STANDBY, "dear": STANDBY} | states,
        present=lambda: map(nodes.get, present),
    )
    view.lease_use_mbps = MethodType(BaseView.lease_use_mbps, view)
    sizes = {"cheap": cheap, "dear": dear}
    leases = {f"a/{x}": Lease(between=("a", x), capacity_mbps=n) for x, n in sizes.items()}
    cause = next(iter(causes.values()), "standby")
    return respond(
        view, leases, SERVICE, 50, cause, causes, preferred, replans, allowed, dict(failed)
    )


@pytest.mark.parametrize(
    ("setting", "response"),
    [
        ({}, WAKE_CHEAP),
        ({"cheap": 0}, WAKE_DEAR),
        ({"failed": {"cheap": 1}}, WAKE_DEAR),
        ({"failed": {"cheap": 1, "dear": 2}}, WAKE_CHEAP),
        ({"cpu": 0.5}, WAKE_DEAR),
        ({"used": (0, 1)}, WAKE_DEAR),
        ({"used": (1, 0)}, WAKE_CHEAP),
        ({"stopped": ["cheap"]}, WAKE_DEAR),
        ({"stopped": ["cheap"], "dear": 0}, WAKE_CHEAP),
        ({"stopped": ["cheap", "dear"], "cheap": 0}, WAKE_DEAR),
        ({"cheap": 0, "dear": 0}, Response(count=True)),
        ({"cheap": 0, "dear": 0, "replans": False}, Response()),
        ({"preferred": STEERED}, Response(count=True)),
        ({"preferred": STEERED, "allowed": False}, WAKE_CHEAP),
        ({"preferred": STEERED, "allowed": False, "cheap": 0, "dear": 0}, Response(count=True)),
        ({"preferred": STEERED, "replans": False}, WAKE_CHEAP),
    ],
)
def test_a_full_server(setting, response):
    assert answer({"awake": "capacity"}, **setting) == response


@pytest.mark.parametrize("stopped", [(), ("cheap", "dear")])
def test_with_no_host_awake_a_node_is_woken_if_its_lease_has_room_or_else_it_is_replanned(stopped):
    lost = {"preferred": STEERED, "stopped": stopped, "awake": NodeState(draining=True)}
    assert answer({"awake": "draining"}, **lost) == WAKE_CHEAP
    assert answer({"awake": "draining"}, cheap=0, dear=0, **lost) == Response(replan=True)
    assert answer({"awake": "draining"}, cheap=0, dear=0, replans=False, **lost) == Response()


@pytest.mark.parametrize("setting", [{}, {"preferred": STEERED, "allowed": False}])
def test_no_node_is_woken_behind_a_lease_that_has_just_refused(setting):
    assert answer({"awake": "lease"}, cheap=0, dear=0, relays=["cheap"], **setting) == Response(
        count=True
    )


def test_a_lost_preferred_host_is_replanned_for_at_once_if_the_others_are_full():
    lost = {"preferred": [("a", "gone")], "cheap": 0, "dear": 0}
    assert answer({"awake": "lease"}, **lost) == Response(replan=True)


@pytest.mark.parametrize("cause", ["unprofitable", "room", "max_instances"])
def test_what_capacity_would_not_cure_is_refused(cause):
    assert answer({"awake": cause}) == answer({"awake": cause}, preferred=STEERED) == Response()
