"""Members behind NAT and firewalls join, are reached in the best way there is, and say how."""

import json
import shutil

import pytest

from tests.packets.network import until
from tests.packets.sites import DIRECT_MS, TO_RELAY_MS, Sites
from tests.release import RELEASE_1_0, python_path_of

DIRECT, RELAYED = ["a", "b"], ["a", "relay", "b"]


def assert_carried(sites, path):
    tcp, udp = (chat.result() for chat in sites.chats(1))
    assert sites.paths()[-2:] == [path, path]
    least_ms = DIRECT_MS if path == DIRECT else 2 * TO_RELAY_MS
    for chats in tcp, udp:
        assert chats.arrived == 1 and not chats.errors
        assert least_ms <= chats.median_ms < least_ms + 30


def findings(sites, name):
    found = sites.get(name, "/v1/doctor")["findings"]
    return [f"{x['level']}: {x['message']}" for x in found if x["check"] == "reachability"]


@pytest.mark.parametrize(
    ("a", "b", "way"),
    [
        ("cone", "cone", "punched"),
        ("cone_other_ports", "cone_other_ports", "punched"),
        (None, "symmetric", "dial_back"),
        ("symmetric", None, "dial_back"),
    ],
)
def test_lanes_take_a_direct_link_through_nat(tmp_path, a, b, way):
    with Sites(tmp_path, a, b) as sites:
        sites.start().until_member("a", "b", way=way)
        assert_carried(sites, DIRECT)
        before = sites.carried_bytes("a", "relay")
        (mbps,) = sites.transfer("a", sites.lanes("a", "tcp", 1), 2).result()
        assert mbps > 10 and sites.carried_bytes("a", "relay") - before < 50_000
        assert not [x for name in "ab" for x in findings(sites, name) if not x.startswith("ok")]
        assert not sites.deaths()


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_relay_sends_nothing_to_the_private_address_of_another_site(tmp_path, order):
    with Sites(tmp_path, "cone", "cone") as sites:
        sites.firewall("relay", "output", "ip daddr 192.168.0.0/16 counter")
        for name in "relay", *order:
            sites.start_agent(name)
            sites.until_member("relay", name, lambda x: x["api"])
        sites.start().until_member("a", "b", way="punched")
        assert sites.counted_bytes("relay") == 0


def test_a_port_forward_that_rewrites_sources_misleads_no_relay(tmp_path):
    with Sites(tmp_path, "cone", "one_to_one") as sites:
        sites.sh("b", "nft add rule ip router out oifname lan masquerade", at_edge=True)
        sites.start().until_member("a", "relay", exposure="open", address=sites.bare("relay", 7600))
        sites.until_member("a", "a", exposure="nat")
        sites.until_member("a", "b", lambda b: not b["via"])
        assert_carried(sites, DIRECT)


def test_an_ingress_of_release_1_0_reaches_a_hidden_host_through_a_relay(tmp_path):
    with Sites(tmp_path, None, "cone") as sites:
        sites.start(a={"release": python_path_of(RELEASE_1_0, tmp_path / "old")})
        sites.until_member("b", "b", exposure="nat")
        sites.until_member("b", "a", via=["relay"])
        until(lambda: sites.get("a", "/v1/routes/b"), lambda x: x and x["path"] == RELAYED)
        assert_carried(sites, RELAYED)


def test_traffic_starts_on_a_relay_and_moves_to_the_direct_link_with_no_byte_lost(tmp_path):
    with Sites(tmp_path, "cone", "cone") as sites:
        sites.wan.cut("a", "b")
        sites.start()
        chats = sites.chats(10)
        assert sites.paths() == [RELAYED, RELAYED]
        sites.link("a", "b", DIRECT_MS)
        until(sites.paths, [DIRECT, DIRECT].__eq__)
        assert all(chat.running for chat in chats)
        for found in (chat.result() for chat in chats):
            assert found.arrived == 1 and not found.errors and not found.twice
            assert found.rtts_ms[-1] < 2 * TO_RELAY_MS <= found.rtts_ms[0]


def test_behind_symmetric_nat_lanes_stay_on_the_best_relay_and_every_view_says_why(tmp_path):
    with Sites(tmp_path, "cone", "symmetric", relays=("far", "relay")) as sites:
        sites.link("far", "b", 3 * TO_RELAY_MS)
        why = "b is behind symmetric NAT, and a is hidden too"
        sites.start().until_member("a", "b", way="relayed", via=["relay"], why=why)
        assert_carried(sites, RELAYED)
        b = json.loads(sites.overlane("a", "members", "--json").stdout)[1]
        assert (b["exposure"], b["local_address"]) == ("symmetric_nat", "192.168.1.2:7600")
        assert sorted(b["homes"]) == ["far", "relay"]
        for command in "members", "links":
            assert any(
                "via:relay" in x and why in x
                for x in sites.overlane("a", command).stdout.splitlines()
            )
        assert f"warning: This node reaches b through relay: {why}." in findings(sites, "a")
        assert sites.get("a", "/v1/doctor")["ok"]
        assert sites.get("a", "/metrics").count("\noverlane_link_up{") == 2  # to the relays


@pytest.mark.skipif(not shutil.which("dig"), reason="dig is not installed")
def test_two_members_behind_one_router_use_their_lan(tmp_path):
    with Sites(tmp_path, "cone", "symmetric") as sites:
        sites.wan.add_neighbour("c", beside="b")
        sites.roles["c"] = "edge"
        dns = {name: {"dns": "127.0.0.1:7653"} for name in "ac"}
        sites.start(**dns).until_member("c", "b", way="lan")
        for protocol in "tcp", "udp":
            chats = sites.chat("c", sites.lanes("c", protocol, 1), 1, udp=protocol == "udp")
            assert chats.result().median_ms < DIRECT_MS / 2
        sites.until_member("c", "a", way="relayed")  # though `b` has its private address
        sites.until_member("a", "b", lambda b: b["homes"])
        for name, answer in ("c", "192.168.1.2\n"), ("a", ""):
            assert sites.sh(name, "dig -r +short -p 7653 @127.0.0.1 b.node.overlane") == answer


@pytest.mark.parametrize("hidden", ["a", "b", "ab"])
def test_a_member_that_may_only_dial_one_tcp_port_does_all_the_same(tmp_path, hidden):
    with Sites(tmp_path, *("cone" * (x in hidden) for x in "ab"), seed_port=443) as sites:
        for name in hidden:
            sites.allow_only_tcp_to(name, 443)
        sites.start()
        for name in hidden:
            sites.until_member("relay", name, exposure="tcp_only", way="tunnel")
        assert_carried(sites, RELAYED)
        if hidden == "a":
            why = f"a can only dial out, by TCP, and not to {sites.bare('b', 7600)}"
            sites.until_member("a", "b", why=why)
        assert sites.get(hidden[0], "/v1/doctor")["ok"] and not sites.deaths()


@pytest.mark.parametrize(
    ("terms", "drops"),
    [({"lane": {"request_mbps": 10}, "recovery": "none"}, 1000), ({}, 0)],
    ids=["reserved", "surplus"],
)
def test_a_tunnel_that_is_too_narrow_drops_datagrams_and_does_not_queue_them(
    tmp_path, terms, drops
):
    """The pacer drops a varying share of a surplus first, and leaves a reserved rate alone."""
    with Sites(tmp_path, "cone", seed_port=443) as sites:
        sites.allow_only_tcp_to("a", 443)
        sites.link("a", "relay", TO_RELAY_MS, mbps=2, queue_ms=30)
        sites.start().declare("flood", at="relay", protocol="udp", **terms)
        addresses = sites.lanes("a", "flood", 1)
        flood = sites.chat("a", addresses, 5, warm_s=1, udp=True, size=1000, every_s=0.001).result()
        assert 0.1 < flood.arrived < 0.3  # of 8 Mb/s
        assert flood.within(2 * TO_RELAY_MS + 400) > 0.95 * flood.arrived
        assert sites.metric("a", "tunnel_dropped_total") > drops
        after = sites.chat("a", addresses, 1, warm_s=0.5, udp=True).result()
        assert after.arrived == 1 and after.median_ms < 2 * TO_RELAY_MS + 30
        assert not sites.deaths()


def test_a_tunnel_carries_a_chat_over_a_lossy_link(tmp_path):
    with Sites(tmp_path, "cone", seed_port=443) as sites:
        sites.allow_only_tcp_to("a", 443)
        addresses = sites.start().lanes("a", "udp", 1)
        sites.link("a", "relay", TO_RELAY_MS, loss=0.01)
        chats = sites.chat("a", addresses, 4, warm_s=2, udp=True, every_s=0.002).result()
        assert chats.arrived > 0.9


def test_a_link_that_passes_only_udp_carries_udp_and_tcp_goes_round(tmp_path):
    with Sites(tmp_path) as sites:
        sites.start().until_member("a", "b", way="direct")
        tcp, udp = sites.chats(10)
        sites.until_in_use()
        for hook, peer in ("input", "saddr"), ("output", "daddr"):
            rule = f"ip {peer} {sites.wan.address('b')} meta l4proto tcp drop"
            chain = f"chain {hook} {{ type filter hook {hook} priority 0; {rule}; }}"
            sites.sh("a", f"nft 'table ip test {{ {chain}; }}'")
        sites.until_member("a", "b", way="relayed", why="the direct link passes no TCP")
        until(sites.paths, [RELAYED, DIRECT].__eq__)
        assert tcp.result().arrived == udp.result().arrived == 1
        tcp, udp = (chat.result() for chat in sites.chats(1))
        assert udp.median_ms < 2 * TO_RELAY_MS <= tcp.median_ms


def test_a_link_that_passes_only_tcp_carries_both(tmp_path):
    with Sites(tmp_path) as sites:
        sites.firewall("a", "input", f"ip saddr {sites.wan.address('b')} meta l4proto udp drop")
        sites.start().until_member("a", "b", way="tunnel")
        assert_carried(sites, DIRECT)


def test_behind_one_to_one_nat_a_lane_has_the_address_that_its_client_can_reach(tmp_path):
    with Sites(tmp_path, "one_to_one", "one_to_one") as sites:
        sites.start(a={"api": "0.0.0.0:7601"})
        outside = sites.wan.address("a")
        for name in "ab":
            sites.until_member(
                "relay", name, exposure="one_to_one_nat", address=sites.bare(name, 7600)
            )
        for protocol in "tcp", "udp":
            for client, agent_at, more, host in (
                ("relay", outside, {}, outside),
                ("a", "192.168.1.2", {}, "192.168.1.2"),
                ("b", "127.0.0.1", {"client": {"rtt_ms": {"a": 1}}}, outside),
            ):
                body = {"service": protocol, **more}
                _, lane = sites.request(client, "POST", "/v1/lanes", body, agent_at)
                assert lane["address"].startswith(f"{host}:")
                chats = sites.chat(client, [lane["address"]], 0.1, udp=protocol == "udp")
                assert chats.result().arrived == 1


def test_a_seed_behind_one_to_one_nat_needs_no_advertise(tmp_path):
    with Sites(tmp_path, "cone", "symmetric", relay="one_to_one") as sites:
        sites.start().until_member("a", "relay", address=sites.bare("relay", 7600))
        assert_carried(sites, RELAYED)


def test_every_connection_leaves_from_the_address_in_bind(tmp_path):
    with Sites(tmp_path) as sites:
        second = sites.wan.address("a").replace("10.77.0.", "10.77.1.")
        sites.sh("a", f"ip address add {second}/32 dev wan")
        sites.firewall("a", "output", f"oifname wan ip saddr != {second} counter drop")
        sites.start(a={"bind": f"{second}:7600"}).until_member("a", "b", way="direct")
        assert_carried(sites, DIRECT)

        # The check of whether a dead host has exited, which ends its streams before `resume_s`.
        sites.close_lanes("a")
        sites.declare("patient", resume_s=600)
        chat = sites.chat("a", sites.lanes("a", "patient", 1), 40)
        sites.until_in_use()
        sites.agents["b"].kill()
        assert chat.result().errors

        # The doctor's probe of a seed that is not a member.
        sites.agents["relay"].kill()
        sites.until_member("a", "relay", status="dead")
        sites.serve("relay", 7600)
        findings = sites.get("a", "/v1/doctor")["findings"]
        assert any("takes TCP connections" in x["message"] for x in findings)
        assert sites.counted_bytes("a") == 0


def test_udp_replies_reach_a_client_whose_way_back_is_another_interface(tmp_path):
    with Sites(tmp_path, "cone") as sites:
        sites.wan.add_neighbour("client", beside="a")
        pid = sites.run("client", "serve", port=1).process.pid
        sites.sh(
            "a",
            f"ip link add back type veth peer name back netns {pid}; ip link set back up;"
            "ip address add 192.168.2.2/24 dev back",
        )
        sites.sh("client", "ip address add 192.168.2.3/24 dev back; ip link set back up")
        sites.sh("a", "ip route add 192.168.1.3 via 192.168.2.3")
        for name in "a", "client":
            sites.sh(name, "sysctl -qw net.ipv4.conf.all.rp_filter=2")
        sites.firewall("client", "input", "iifname lan meta l4proto udp drop")
        sites.start().declare("offered", hosts=["b"], protocol="udp", listen=9000)
        until(lambda: sites.chat("client", ["192.168.1.2:9000"], 0.1, udp=True).result().arrived)
