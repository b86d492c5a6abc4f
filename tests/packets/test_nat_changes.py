"""Routers forget, restart and change their addresses, and relays die. Streams stay whole."""

import signal
import socket
import time
from itertools import product

import pytest

from overlane.runtime.sockets import BROKEN_AFTER_S, notice_breaks
from overlane.transport.tcp_state import has_timed_out
from tests.packets.load import CHAT_EVERY_S
from tests.packets.network import SERVER_PORT, pair, until
from tests.packets.sites import Sites

MENDED_MS = 5000


def assert_mended(chats):
    tcp, udp = (chat.result() for chat in chats)
    assert tcp.arrived == 1 and not tcp.errors
    assert max(tcp.rtts_ms) < MENDED_MS
    assert (udp.sent - len(udp.rtts_ms)) * CHAT_EVERY_S * 1000 < MENDED_MS


@pytest.mark.parametrize(
    ("a", "b", "new_address"),
    [
        ("cone", "cone", False),
        ("cone", "cone", True),
        (None, "symmetric", False),
        ("cone", "symmetric", True),
        (None, "tcp_only", False),
    ],
)
def test_a_router_restarts(tmp_path, a, b, new_address):
    with Sites(tmp_path, a, b.replace("tcp_only", "cone"), seed_port=443) as sites:
        if b == "tcp_only":
            sites.allow_only_tcp_to("b", 443)
        way = "punched" if b == "cone" else "relayed" if a or b == "tcp_only" else "dial_back"
        sites.start().until_member("a", "b", way=way)
        chats = sites.chats(8)
        sites.until_in_use()
        outside = sites.restart_router("b", new_address=new_address)
        assert_mended(chats)
        b = sites.member("a", "b")
        assert b["address"].startswith(f"{outside}:") and b["way"] == way
        assert not sites.deaths()


@pytest.mark.parametrize(("a", "way"), [("cone", "punched"), ("symmetric", "relayed")])
def test_a_router_restarts_and_gives_out_the_same_ports(tmp_path, a, way):
    """Datagrams then pass as before, and only TCP's silence shows that its connections are dead."""
    with Sites(tmp_path, a, "cone") as sites:
        sites.start().until_member("a", "b", way=way)
        chats = sites.chats(8)
        sites.until_in_use()
        sites.restart_router("b", same_ports=True)
        assert_mended(chats)


def test_a_connection_times_out_by_its_silence_however_late_it_is_written_to(tmp_path):
    with pair(tmp_path, 20) as network:
        network.serve("b")
        with network.wan.inside("a"):
            sock = socket.create_connection((network.wan.address("b"), SERVER_PORT))
        with sock:
            notice_breaks(sock)
            idle_until = time.monotonic() + 1.5 * BROKEN_AFTER_S
            while time.monotonic() < idle_until:
                assert not has_timed_out(sock)
                time.sleep(0.05)
            network.wan.cut("a", "b")
            until(lambda: network.wan.carried("a", "b")[1])  # its next probe is lost
            sock.send(b"e")
            until(lambda: has_timed_out(sock))
            assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0  # the kernel waits on


@pytest.mark.parametrize("nat", [None, "cone"])
def test_a_members_own_address_changes(tmp_path, nat):
    with Sites(tmp_path, "cone", nat) as sites:
        sites.start().until_member("a", "b", way="punched" if nat else "dial_back")
        chats = sites.chats(8)
        sites.until_in_use()
        old = "192.168.1.2" if nat else sites.wan.address("b")
        new = "192.168.1.9" if nat else old.replace("10.77.0.", "10.77.1.")
        device, way_out = ("lan", "via 192.168.1.1") if nat else ("wan", "dev wan")
        sites.sh(
            "b",
            f"ip address del {old}/24 dev {device}; ip address add {new}/24 dev {device};"
            f"ip route replace default {way_out}",
        )
        assert_mended(chats)
        sites.until_member("a", "b", local_address=f"{new}:7600")
        assert not sites.deaths()


def test_packets_from_a_source_that_does_not_answer_move_nothing_and_draw_little(tmp_path):
    with Sites(tmp_path, "cone", "symmetric", relays=("relay", "bystander")) as sites:
        sites.roles["bystander"] = None
        sites.start().until_member("relay", "a", address=sites.bare("a", 7600))
        chats = sites.chats(4)
        wrong = sites.wan.address("bystander")
        rule = f"oifname wan udp dport 7600 numgen inc mod 5 0 ip saddr set {wrong}"
        chain = f"chain rewrite {{ type filter hook postrouting priority 200; {rule}; }}"
        sites.sh("a", f"nft 'table ip test {{ {chain}; }}'", at_edge=True)
        assert [chat.result().arrived for chat in chats] == [1, 1]
        assert sites.member("relay", "a")["address"] == sites.bare("a", 7600)
        assert 0 < sites.wan.carried("relay", "bystander")[0] < 1500


def test_idle_lanes_outlast_mappings_that_expire_after_30_seconds(tmp_path):
    with Sites(tmp_path, "cone", "cone") as sites:
        timers = "udp_timeout", "udp_timeout_stream", "tcp_timeout_established"
        for name, setting in product("ab", (*(f"{x}=30" for x in timers), "tcp_loose=0")):
            sites.sh(name, f"sysctl -qw net.netfilter.nf_conntrack_{setting}", at_edge=True)
        sites.start().until_member("a", "b", way="punched")
        sites.serve("relay")
        bare = sites.chat("a", [sites.bare("relay")], 66, every_s=33)
        for chats in [chat.result() for chat in sites.chats(66, every_s=33)]:
            assert chats.arrived == 1 and max(chats.rtts_ms) < 1000
        assert bare.result().arrived == 0.5


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_hidden_members_and_their_streams_outlive_the_seed_that_relays_them(tmp_path, how):
    with Sites(tmp_path, "symmetric", "symmetric", relays=("relay", "other")) as sites:
        sites.link("other", "b", 100)
        sites.start().until_member("a", "b", lambda b: len(b["homes"]) == 2, via=["relay"])
        chats = sites.chats(8)
        sites.until_in_use()
        sites.agents["relay"].send_signal(how)
        assert_mended(chats)
        until(sites.deaths)
        assert all("relay is dead" in line for line in sites.deaths())
        sites.until_member("a", "b", via=["other"], homes=["other"], status="alive")
