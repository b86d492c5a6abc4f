from types import SimpleNamespace

import pytest

from overlane.mesh.node import Node
from overlane_protocol.reach import Exposure


def node(exposure, site):
    return SimpleNamespace(reach=SimpleNamespace(exposure=Exposure[exposure]), outside_host=site)


@pytest.mark.parametrize(
    ("a", "b", "same_site", "expected"),
    [
        ("OPEN", "TCP_ONLY", False, True),
        ("ONE_TO_ONE_NAT", "SYMMETRIC_NAT", False, True),
        ("NAT", "FIREWALL", False, True),
        ("NAT", "SYMMETRIC_NAT", False, False),
        ("TCP_ONLY", "FIREWALL", False, False),
        ("SYMMETRIC_NAT", "SYMMETRIC_NAT", True, True),
    ],
)
def test_a_link_that_nat_rules_out_is_not_called_down(a, b, same_site, expected):
    ends = node(a, "here"), node(b, "here" if same_site else "there")
    assert Node.can_link_to(*ends) == Node.can_link_to(*ends[::-1]) == expected
