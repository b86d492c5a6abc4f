"""Loss is repaired ahead of time, where that helps.

Paths here are long, so that a retransmission costs far more than any hiccup of the machine.
"""

import pytest

from tests.packets.network import pair, relayed, triangle, until
from tests.release import RELEASE_1_0, python_path_of

RTT_MS, SOON_MS = 300, 500


def lane_cost(network, service, seconds=3, **chat):
    """Four chats, and the bytes that each of their messages takes on the link."""
    addresses = network.lanes("a", service, 4)
    network.chat("a", addresses, 2, wait_s=0.5, **chat).result()
    before = network.carried_bytes("a", "b")
    chats = network.chat("a", addresses, seconds, wait_s=0.5, **chat).result()
    cost = (network.carried_bytes("a", "b") - before) / chats.sent
    return chats, cost


@pytest.mark.parametrize("bad_hop", "ab")
def test_tcp_chats_need_no_retransmission_through_a_relay(tmp_path, bad_hop):
    with relayed(tmp_path, RTT_MS, bad_hop, loss=0.02, burst=2) as network:
        network.start().declare("auto")
        network.declare("none", recovery="none")
        lanes = [network.lanes("a", service, 5) for service in ("auto", "none")]
        # About every 20 s a message loses every copy, and holds up some 10 others. The sample
        # must be so large that only a dozen such stalls, and not three, could pass the bound.
        auto, none = [network.chat("a", each, 20, warm_s=3) for each in lanes]
        assert auto.result().within(SOON_MS) > 0.97 > none.result().within(SOON_MS)


def test_udp_chats_arrive_once_for_at_most_triple_the_bytes_and_the_lane_says_so(tmp_path):
    with pair(tmp_path, 70, loss=0.03) as network:
        network.start().declare("auto", protocol="udp")
        network.declare("none", protocol="udp", recovery="none")
        none, plain_cost = lane_cost(network, "none", udp=True)
        auto, cost = lane_cost(network, "auto", udp=True)
        assert none.arrived < 0.98 < auto.arrived and auto.twice == 0
        assert 2 < cost / plain_cost <= 3
        lanes = network.get("a", "/v1/lanes")
        assert all(x["loss"] == x["residual_loss"] for x in lanes[:4])
        assert sum(x["loss"] for x in lanes[4:]) > 0.04 > sum(x["residual_loss"] for x in lanes[4:])
        assert all(70 <= x["p50_ms"] <= x["p99_ms"] and x["rate_mbps"] > 0 for x in lanes[4:])


def test_a_flow_over_its_reserved_rate_gets_no_repeats(tmp_path):
    with pair(tmp_path, 70, loss=0.03) as network:
        small = {"request_mbps": 0.1, "reply_mbps": 0.1}
        network.start().declare("auto", protocol="udp", lane=small)
        assert lane_cost(network, "auto", udp=True, size=1000)[1] < 2 * 1000 * 1.4


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_a_clean_path_costs_next_to_nothing(tmp_path, protocol):
    with pair(tmp_path, 70) as network:
        network.start().declare("auto", protocol=protocol)
        network.declare("none", protocol=protocol, recovery="none")
        _, plain_cost = lane_cost(network, "none", udp=protocol == "udp")
        network.close_lanes("a")
        _, cost = lane_cost(network, "auto", udp=protocol == "udp")
        assert cost < 1.4 * plain_cost  # a stream's first 0.75 s are repeated at most


def test_a_congested_link_gets_no_repeats(tmp_path):
    with pair(tmp_path, 40, mbps=5, queue_ms=100) as network:
        network.start().declare("auto", protocol="udp")
        network.transfer("a", [network.bare("b")] * 8, 60, upload=True, congestion="reno")
        until(lambda: network.get("a", "/v1/links"), lambda xs: any(x["rtt_ms"] > 100 for x in xs))
        network.firewall("a", "output", "udp dport 7600 counter")
        chats = network.chat("a", network.lanes("a", "auto", 4), 6, udp=True).result()
        assert chats.arrived < 1
        assert network.counted_bytes("a") / chats.sent < 2 * 253  # one message's packet is 253


def test_dual_loses_nothing_and_does_not_wait_when_a_path_is_cut(tmp_path):
    with triangle(tmp_path, 40, 50) as network:
        network.start()
        lanes = []
        for protocol in ("tcp", "udp"):
            network.declare(protocol, protocol=protocol, recovery="dual")
            lanes.append(network.lane("a", protocol))
        jobs = [network.chat("a", [x["address"]], 8, udp=x["protocol"] == "udp") for x in lanes]
        for lane in lanes:
            until(
                lambda lane=lane: network.show("a", lane),
                lambda x: x["backup_path"] == ["a", "relay", "b"] and x["rate_mbps"] > 0.1,
            )
        network.wan.cut("a", "b")
        for chats in [job.result() for job in jobs]:
            assert (chats.arrived, chats.twice) == (1, 0)
            assert max(chats.rtts_ms) < 600  # a reroute alone takes over a second
        until(lambda: network.show("a", lanes[0]), lambda x: not x["backup_path"])


def test_dual_protects_a_lane_from_the_moment_that_it_shows_a_second_path(tmp_path):
    with triangle(tmp_path, 40, 50) as network:
        network.start().declare("s", protocol="udp")
        lane = network.lane("a", "s")
        job = network.chat("a", [lane["address"]], 6, udp=True)
        until(lambda: network.show("a", lane), lambda x: x["rate_mbps"] > 0)
        network.declare("s", protocol="udp", recovery="dual")
        until(lambda: network.show("a", lane), lambda x: x["backup_path"])
        network.wan.cut("a", "b")
        assert job.result().arrived == 1


def test_a_relay_of_release_1_0_still_carries_a_lossy_path(tmp_path):
    with relayed(tmp_path, 40, loss=0.01) as network:
        network.start({"relay": python_path_of(RELEASE_1_0, tmp_path / "1.0")}).declare("s")
        addresses = network.lanes("a", "s", 2)
        download = network.transfer("a", addresses[:1], 3)
        assert network.chat("a", addresses[1:], 3, wait_s=20).result().arrived == 1
        assert download.result()[0] > 0
        assert network.metric("relay", "rejected_total") == 0
