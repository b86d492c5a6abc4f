"""One client's appetite breaks no other's promise, and nobody is slowed without need.

Queues here are long and the slack is wide, so that a hiccup of the machine decides nothing.
"""

import re
import subprocess

import pytest

from tests.packets.network import pair, relayed, shared_access, until

MBPS, SLA_MS = 20, 200
NARROW = {"mbps": MBPS, "queue_ms": 500}
GREEDY = {"request_mbps": 1, "reply_mbps": 1}


def declare(network, **terms):
    network.declare("tcp", max_rtt_ms=SLA_MS, lane=GREEDY)
    network.declare("udp", max_rtt_ms=SLA_MS, protocol="udp")
    network.declare("bulk", lane=GREEDY, **terms)


def fill_the_queue(network, ingress, **transfer):
    """Greedy lanes with no SLA. Returns once they have made their own path slow."""
    lanes = [network.lane(ingress, "bulk") for _ in range(4)]
    job = network.transfer(ingress, [x["address"] for x in lanes], 8, warm_s=4, **transfer)
    until(lambda: network.show(ingress, lanes[0]), lambda x: (x["p99_ms"] or 0) > 1.5 * SLA_MS)
    return job


def assert_chats_are_served(network, ingress):
    jobs = [
        network.chat(ingress, network.lanes(ingress, name, 2), 4, warm_s=3, udp=name == "udp")
        for name in ("tcp", "udp")
    ]
    assert [job.result().within(SLA_MS) > 0.95 for job in jobs] == [True, True]


@pytest.mark.parametrize(
    ("bad_hop", "upload"), [(None, False), (None, True), ("a", False), ("b", True)]
)
def test_chats_are_admitted_and_served_beside_greedy_lanes(tmp_path, bad_hop, upload):
    network = relayed(tmp_path, 50, bad_hop, **NARROW) if bad_hop else pair(tmp_path, 50, **NARROW)
    with network:
        declare(network.start())
        transfers = fill_the_queue(network, "a", upload=upload)
        assert_chats_are_served(network, "a")
        assert sum(transfers.result()) > 0.5 * MBPS


@pytest.mark.parametrize("upload", [False, True])
def test_two_ingresses_share_a_hosts_access_link(tmp_path, upload):
    with shared_access(tmp_path, 50, **NARROW) as network:
        declare(network.start())
        transfers = fill_the_queue(network, "c", upload=upload)
        assert_chats_are_served(network, "a")
        assert sum(transfers.result()) > 0.5 * MBPS


def test_an_ingress_that_comes_late_gets_its_share_of_the_hosts_uplink(tmp_path):
    with shared_access(tmp_path, 50, **NARROW) as network:
        declare(network.start())
        network.chat("a", network.lanes("a", "tcp", 1), 60)
        first = network.lane("a", "bulk")
        network.transfer("a", [first["address"]], 60)
        until(lambda: network.show("a", first), lambda x: x["rate_mbps"] > 0.8 * MBPS)
        late = network.lane("c", "bulk")
        network.transfer("c", [late["address"]], 60)
        until(lambda: network.show("c", late), lambda x: x["rate_mbps"] > 0.35 * MBPS)


def test_a_udp_flood_is_policed(tmp_path):
    with pair(tmp_path, 50, mbps=5, queue_ms=500) as network:
        declare(network.start(), protocol="udp")
        flood = network.lane("a", "bulk")
        network.chat("a", [flood["address"]], 30, udp=True, size=1000, every_s=0.001)
        until(lambda: network.show("a", flood), lambda x: (x["p99_ms"] or 0) > SLA_MS)
        assert_chats_are_served(network, "a")


def test_a_reservation_is_a_floor(tmp_path):
    with relayed(tmp_path, 50, **NARROW) as network:
        declare(network.start())
        network.declare("large", lane={"reply_mbps": 10})
        network.chat("a", network.lanes("a", "tcp", 1), 20)
        addresses = network.lanes("a", "large", 1) + network.lanes("a", "bulk", 1) * 6
        large, *others = network.transfer("a", addresses, 4, warm_s=5).result()
        assert large > 9 and large > sum(others)


def test_a_stranger_and_a_lane_both_keep_going_while_an_sla_is_at_risk(tmp_path):
    with pair(tmp_path, 50, mbps=MBPS, queue_ms=80) as network:
        network.start().declare("chat", max_rtt_ms=80)
        network.declare("bulk")
        network.chat("a", network.lanes("a", "chat", 1), 30)
        addresses = [*network.lanes("a", "bulk", 1), network.bare("b")]
        assert min(network.transfer("a", addresses, 14, warm_s=4).result()) > 0.1 * MBPS


def test_a_download_beats_the_bare_link_under_loss(tmp_path):
    with pair(tmp_path, 80, loss=0.01, mbps=50) as network:
        network.start().declare("s")
        addresses = [*network.lanes("a", "s", 1), network.bare("b")]
        lane, bare = network.transfer("a", addresses, 4, warm_s=3).result()
        assert lane > 4 * bare


def test_the_kernel_spreads_a_large_window_over_its_round_trip(tmp_path):
    with pair(tmp_path, 200) as network:
        network.start().declare("bulk")
        network.transfer("a", network.lanes("a", "bulk", 1), 60)

        def ceilings_bps():
            with network.wan.inside("b"):
                sockets = subprocess.check_output(["ss", "-tin"], text=True)
            return [int(x) for x in re.findall(r"pacing_rate \d+bps/(\d+)bps", sockets)]

        assert min(until(ceilings_bps)) > 10e9


def test_clients_that_pause_stay_within_the_budget_and_delay_nobody(tmp_path):
    with pair(tmp_path, 20) as network:
        network.start(buffer_mib=16).declare("s")
        before = {name: network.memory_mib(name) for name in "ab"}
        [address] = network.lanes("a", "s", 1)
        network.run("a", "pause", address=address, clients=200, read_s=3).process.stdout.readline()
        assert network.chat("a", [address], 2, wait_s=20).result().arrived == 1
        for name in "ab":
            assert network.memory_mib(name) - before[name] < 3 * 16 + 200 / 32
            assert network.metric(name, "buffer_used_bytes") <= (16 + 200 / 32) * 2**20
