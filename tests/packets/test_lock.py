"""A locked overlay on real packets, with members behind NAT."""

import pytest

from tests.packets.network import until
from tests.packets.sites import Sites
from tests.packets.test_nat import DIRECT, RELAYED, assert_carried


def lock(sites, at):
    assert sites.request(at, "POST", "/v1/lock")[0] == 200


@pytest.mark.parametrize(("nat", "path"), [("cone", DIRECT), ("symmetric", RELAYED)])
def test_lanes_lose_nothing_to_a_lock(tmp_path, nat, path):
    with Sites(tmp_path, nat, nat) as sites:
        sites.start(relay=sites.new_operator_key("relay"))
        sites.until_member("a", "b", way="punched" if path == DIRECT else "relayed")
        chats = sites.chats(10)  # beyond the time when the channels of the cluster key close
        sites.until_in_use()
        lock(sites, "relay")
        assert all(chat.running for chat in chats)
        for chat in chats:
            result = chat.result()
            assert result.arrived == 1 and not result.errors and result.within(1000) == 1
        assert_carried(sites, path)
        assert not sites.deaths()


@pytest.mark.parametrize("nat", ["cone", "symmetric", "tcp_only"])
def test_an_invite_works_from_behind_nat_while_the_operators_agent_is_off(tmp_path, nat):
    with Sites(tmp_path, "cone", "cone" if nat == "tcp_only" else nat) as sites:
        if nat == "tcp_only":
            sites.allow_only_tcp_to("b", 7600)
        sites.start_agent("relay")
        sites.start_agent("a", **sites.new_operator_key("relay"))
        sites.until_member("a", "relay", lambda relay: relay["api"])
        lock(sites, "a")
        sites.serve("b")
        for protocol in ("tcp", "udp"):
            sites.declare(protocol, hosts=["b"], at="a", protocol=protocol)
        _, answer = sites.request("a", "POST", "/v1/invites", {"name": "b"})
        sites.agents["a"].terminate()
        sites.until_member("relay", "a", status="left")

        sites.start_agent("b", key=None, join=[], invite=answer["invite"])
        sites.until_member("relay", "b", status="alive", role="server")
        until(lambda: sites.get("b", "/v1/services"), lambda found: len(found or ()) == 2)
        sites.start_agent("a")
        sites.until_member("a", "b", way="punched" if nat == "cone" else "relayed")
        assert_carried(sites, DIRECT if nat == "cone" else RELAYED)
