"""Members behind NAT: on real packets, and by the hundred in the simulation."""

import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import mean, median

from tests.benchmarks.bench_packets import on_packets
from tests.packets.load import CHAT_EVERY_S
from tests.packets.network import until
from tests.packets.sites import Sites
from tests.simulation.world import World

IDLE_S = 30


@contextmanager
def _sites(*kinds, **options):
    with tempfile.TemporaryDirectory() as folder, Sites(Path(folder), *kinds, **options) as sites:
        yield sites


def _seconds_to_direct_link():
    with _sites("cone", "cone") as sites:
        for name in "relay", "b":
            sites.start_agent(name)
        sites.until_member("relay", "b")
        sites.start_agent("a")
        until(lambda: sites.get("a", "/healthz"))
        began_at = time.monotonic()
        sites.until_member("a", "b", way="punched")
        return time.monotonic() - began_at


@on_packets
def bench_direct_link(board):
    """Two cone NATs: from an agent's start to a direct link for UDP and TCP, in 20 tries."""
    tries_s = [_seconds_to_direct_link() for _ in range(20)]
    board.figure("median", median(tries_s), "s")
    board.figure("slowest", max(tries_s), "s", at_most=5)


@on_packets
def bench_keepalive(board):
    """An idle hidden member with two relays and a hidden peer. IP headers count."""
    for kind in "cone", "symmetric", "tcp_only":
        router = kind.replace("tcp_only", "cone")
        with _sites("cone", router, relays=("relay", "other"), seed_port=443) as sites:
            if kind == "tcp_only":
                sites.allow_only_tcp_to("b", 443)
            sites.start().until_member("a", "b", lambda b: len(b["homes"]) == 2)
            time.sleep(10)
            peers = "a", *sites.relays
            before = sum(sites.carried_bytes("b", peer) for peer in peers)
            time.sleep(IDLE_S)
            carried = sum(sites.carried_bytes("b", peer) for peer in peers) - before
            board.figure(f"{kind}, sent and received", carried / IDLE_S / 1000, "kB/s", at_most=1)


def _gaps_s(kind, **restart):
    """For how long a stream stalls, and datagrams are lost, when the host's router restarts."""
    with _sites("cone", kind.replace("tcp_only", "cone"), seed_port=443) as sites:
        if kind == "tcp_only":
            sites.allow_only_tcp_to("b", 443)
        sites.start().until_member("a", "b", way="punched" if kind == "cone" else "relayed")
        chats = sites.chats(8)
        sites.until_in_use()
        sites.restart_router("b", **restart)
        tcp, udp = (chat.result() for chat in chats)
        assert tcp.arrived == 1
        return max(tcp.rtts_ms) / 1000, (udp.sent - len(udp.rtts_ms)) * CHAT_EVERY_S


@on_packets
def bench_router_restart(board):
    """The host's router forgets its mappings and takes a new address; the worst of 3 tries."""
    for kind in "cone", "symmetric", "tcp_only":
        stalls_s, gaps_s = zip(*(_gaps_s(kind, new_address=True) for _ in range(3)), strict=True)
        board.figure(f"{kind}, a stream stalls for", max(stalls_s), "s", at_most=5)
        board.figure(f"{kind}, datagrams are lost for", max(gaps_s), "s", at_most=5)
    stall_s = max(_gaps_s("cone", same_ports=True)[0] for _ in range(3))
    board.figure("cone with the same address and ports, a stream stalls", stall_s, "s", at_most=5)


def bench_crowd(board):
    """200 simulated hidden members on two relays: half behind cone NAT, a tenth TCP-only."""
    world = World(0)
    relays = world.form(2)
    kinds = ["cone"] * 5 + ["symmetric"] * 4 + ["tcp_only"]
    hidden = []
    for number in range(200):
        router = world.router(kinds[number % 10])
        hidden.append(world.start(f"hidden-{number}", router=router, seeds=[relays[0].address]))
        world.run(0.05)
    took_s = world.until(lambda: all(len(m.gossip.replica.others) == 201 for m in hidden), 60)
    board.figure("all know all, after the last start", took_s, "s")
    world.run(60)
    world.sent_bytes.clear()
    world.received_bytes.clear()
    world.run(60)
    for title, counts in ("sends", world.sent_bytes), ("receives", world.received_bytes):
        rates = [counts[machine.name] / 60_000 for machine in hidden]
        board.figure(f"a hidden member {title}, mean", mean(rates), "kB/s")
        board.figure(f"a hidden member {title}, most", max(rates), "kB/s", at_most=1)
    board.figure("sent by a relay", max(world.sent_bytes[x.name] for x in relays) / 60_000, "kB/s")
    key = world.write(hidden[7], "service/x", b"x").key
    took_s = world.until(lambda: all(key in m.gossip.replica.catalog for m in hidden), 60)
    board.figure("a hidden member's change reaches all", took_s, "s", at_most=3)
    relays[0].running = False
    world.run(60)
    board.figure(
        "false deaths, with one relay killed",
        len({name for *_, name in world.deaths} - {relays[0].name}),
        at_most=0,
    )
