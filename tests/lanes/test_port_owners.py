"""Who has a `listen` port when services of one and of both protocols ask for it."""

import pytest

from overlane.lanes.listen.claims import owners_of
from overlane.model.catalog import Service

RUN = {"endpoints": {"a": "127.0.0.1:1"}}


@pytest.mark.parametrize(
    ("in_order", "tcp", "udp"),
    [
        (["both"], "both", "both"),
        (["both", "tcp", "udp"], "both", "both"),
        (["tcp", "both"], "tcp", None),
        (["udp", "both"], None, "udp"),
        (["tcp", "both", "udp"], "tcp", "udp"),
    ],
)
def test_a_service_has_all_of_its_ports_or_none(in_order, tcp, udp):
    services = [Service(name=x, protocol=x, listen=53, run=RUN) for x in sorted(in_order)]
    owners = owners_of(services, lambda service: in_order.index(service.name))
    expected = {("tcp", 53): tcp, ("udp", 53): udp}
    assert {port: s.name for port, s in owners.items()} == {k: v for k, v in expected.items() if v}


def test_a_udp_service_cannot_ask_for_a_proxy_header():
    run = RUN | {"proxy_protocol": True}
    assert Service(name="s", protocol="both", run=run).run.proxy_protocol
    with pytest.raises(ValueError, match="only TCP connections get a header"):
        Service(name="s", protocol="udp", run=run)
