"""Ceilings, measured SLAs, and connections that outlive a silence."""

import signal
import time

import pytest

from tests.packets.network import Network, pair, relayed, triangle, until


def test_a_limit_holds_over_all_connections_in_each_direction(tmp_path):
    with pair(tmp_path, 20) as network:
        network.start().declare("tcp", lane={"limit_mbps": 4})
        network.declare("udp", lane={"limit_mbps": 1}, protocol="udp")
        remote, local = network.lanes("a", "tcp", 1), network.lanes("b", "tcp", 1)
        jobs = [
            network.transfer(name, addresses * 3, 5, warm_s=1, upload=upload)
            for name, addresses in (("a", remote), ("b", local))
            for upload in (False, True)
        ]
        flood = network.chat(
            "a", network.lanes("a", "udp", 1), 5, udp=True, size=1000, every_s=0.002
        )
        for job in jobs:
            assert 2 < sum(rates := job.result()) < 4.4 and min(rates) > 0.4
        assert 0.12 < flood.result().arrived < 0.28  # of 4 Mb/s


def test_a_lane_is_judged_on_what_it_gets_and_moves_for_it(tmp_path):
    """Only TCP loses packets here, so gossip sees a perfect link."""
    with triangle(tmp_path, 100, 120) as network:
        network.start().declare("s", max_rtt_ms=220, recovery="none")
        lane = network.lane("a", "s")
        network.chat("a", [lane["address"]], 60)
        until(lambda: network.show("a", lane), lambda x: x["rate_mbps"] and x["p50_ms"] < 150)
        from_a = f"ip saddr {network.wan.address('a')} tcp dport 7600"
        network.firewall("b", "input", f"{from_a} numgen random mod 5 0 drop")
        late = until(lambda: network.show("a", lane), lambda x: x["violating"])
        assert late["p99_ms"] > 220 > late["rtt_ms"]
        until(
            lambda: network.show("a", lane),
            lambda x: x["path"] == ["a", "relay", "b"] and not x["violating"],
        )
        assert 0 < network.metric("a", "within_sla_ratio") < 1


def talking(network, service="s"):
    lane = network.lane("a", service)
    job = network.chat("a", [lane["address"]], 4, wait_s=60)
    until(lambda: network.show("a", lane), lambda x: x["rate_mbps"])
    return lane, job


def status_of(network, name):
    return next(m["status"] for m in network.get("a", "/v1/members") if m["name"] == name)


@pytest.mark.parametrize("silence", ["host's link", "ingress's link", "host stopped"])
def test_a_connection_outlives_a_silence_longer_than_its_reservation(tmp_path, silence):
    with relayed(tmp_path, 40) as network:
        network.start().declare("s", resume_s=60, lane={"reply_mbps": 1})
        _, job = talking(network)
        cut, silent_at = "a" if silence == "ingress's link" else "b", time.monotonic()
        if silence == "host stopped":
            network.agents["b"].send_signal(signal.SIGSTOP)
        else:
            network.wan.cut("relay", cut)
        until(lambda: status_of(network, "b") == "dead" and time.monotonic() - silent_at > 11)
        assert job.running
        network.agents["b"].send_signal(signal.SIGCONT)
        network.link("relay", cut, 20)
        chats = job.result()
        assert (chats.arrived, chats.errors) == (1, [])


def test_new_connections_go_elsewhere_and_the_old_is_reset_after_resume_s(tmp_path):
    network = Network(tmp_path, {"a": "edge", "b": "server", "c": "server"})
    network.link("a", "b", 10)
    network.link("a", "c", 40)
    with network:
        network.start().declare("s", resume_s=8)
        lane, job = talking(network)
        network.wan.cut("a", "b")
        silent_at = time.monotonic()
        until(lambda: network.show("a", lane), lambda x: x["node"] == "c")
        assert network.chat("a", [lane["address"]], 0.2).result().arrived == 1
        [error] = job.result().errors
        assert error["error"] == "ConnectionResetError" and 8 < error["at"] - silent_at < 20


@pytest.mark.parametrize("end", [signal.SIGKILL, signal.SIGTERM])
def test_a_host_that_is_known_to_be_gone_is_not_waited_for(tmp_path, end):
    with relayed(tmp_path, 40) as network:
        network.start().declare("s", resume_s=600)
        _, job = talking(network)
        network.agents["b"].send_signal(end)
        [error] = job.result().errors
        assert error["error"] in ("ConnectionResetError", "BrokenPipeError")
