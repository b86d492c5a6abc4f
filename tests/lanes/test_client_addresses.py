"""Public addresses, which the packet network does not have. No packet is sent."""

import pytest

from overlane.lanes.client_addresses import Caller, host_for, host_for_remote, sources_of
from overlane.mesh.node import Node
from overlane_protocol.messages import Member, Status
from overlane_protocol.reach import Exposure, Reach

LOCAL, OUTSIDE, CLIENT = "10.0.0.5", "192.88.99.1", "192.88.99.2"  # a retired block, yet global


def node(exposure=Exposure.ONE_TO_ONE_NAT):
    member = Member("a", bytes(8), 0, 0, Status.ALIVE, f"{OUTSIDE}:7600")
    return Node(member, reach=Reach(f"{LOCAL}:7600", exposure))


@pytest.mark.parametrize(
    ("caller", "host"),
    [
        (Caller(CLIENT, LOCAL, "a.example.net"), OUTSIDE),
        (Caller(CLIENT, LOCAL, OUTSIDE), OUTSIDE),
        (Caller("10.0.1.9", LOCAL, "a.internal"), LOCAL),
        (Caller("10.0.1.9", LOCAL, LOCAL), LOCAL),
        (Caller("127.0.0.1", "127.0.0.1", "localhost"), "127.0.0.1"),
    ],
)
def test_a_lane_is_offered_on_the_side_of_the_nat_that_its_client_is_on(caller, host):
    assert host_for(caller, node()) == host


def test_a_client_that_asked_another_agent_gets_the_local_address_only_at_the_same_site():
    assert host_for_remote("10.0.1.9", "0.0.0.0", node(), asked_on_lan=True) == LOCAL
    assert host_for_remote(CLIENT, "0.0.0.0", node(), asked_on_lan=True) == OUTSIDE
    assert host_for_remote("10.0.1.9", LOCAL, node(), asked_on_lan=False) == OUTSIDE
    assert host_for_remote("10.0.1.9", "::", node(Exposure.NAT), asked_on_lan=False) == LOCAL


def test_another_ingress_admits_a_client_behind_nat_at_its_routers_address():
    caller = Caller("10.0.0.9", LOCAL, LOCAL)
    assert sources_of(caller, node(Exposure.NAT)) == ("10.0.0.9", OUTSIDE)
    assert sources_of(caller, node()) == ("10.0.0.9",)
