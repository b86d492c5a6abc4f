"""Lanes on real packets, beside the bare link, the bare link with BBR, and two HAProxies."""

import tempfile
import time
from functools import wraps
from pathlib import Path
from statistics import mean

from tests.benchmarks.ways import (
    BARE,
    HAPROXY,
    LANE,
    RELAYED,
    SHARED,
    STRANGER_PORT,
    WAYS,
    open_way,
    usable,
)
from tests.packets import whole
from tests.packets.network import triangle, until, why_unavailable

SECONDS, WARM_S = 12, 3
NARROW = {"rtt_ms": 50, "mbps": 40, "queue_ms": 80}
SLA_MS = 80
DIRECTIONS = {"down": False, "up": True}


def on_packets(bench):
    @wraps(bench)
    def run(board):
        if why := why_unavailable():
            board.note(f"skipped: {why}")
        else:
            bench(board)

    return run


def compare(board, title, measure, ways=WAYS, **link):
    """Prints what `measure` finds on each way, and returns it by way."""
    found = {}
    for name in usable(ways):
        with open_way(name, **link) as way:
            found[name] = measure(way, name)
    board.note(title)
    columns = list(dict.fromkeys(column for row in found.values() for column in row))
    rows = [
        (name, *(f"{row[x]:.5g}" if x in row else "" for x in columns))
        for name, row in found.items()
    ]
    board.table(("way", *columns), rows)
    return found


def require(board, title, found, column, **target):
    for name in (LANE, RELAYED, SHARED):
        if name in found:
            board.figure(f"{title}, {name}, {column}", found[name][column], **target)


@on_packets
def bench_chats(board):
    """20 chats, each a 160-byte echo every 20 ms."""
    for title, udp, least, link in (
        ("TCP; 80 ms, 1% loss", False, 99.5, {"rtt_ms": 80, "loss": 0.01}),
        ("TCP; 80 ms, 1% in runs of 3", False, 99.5, {"rtt_ms": 80, "loss": 0.01, "burst": 3}),
        ("UDP; 70 ms, 1.5% in runs of 2", True, 99.8, {"rtt_ms": 70, "loss": 0.015, "burst": 2}),
    ):

        def measure(way, _, udp=udp):
            way.declare("chat", protocol="udp" if udp else "tcp")
            chats = way.chat("chat", 20, SECONDS, warm_s=WARM_S, udp=udp).result()
            return {
                "% within 110 ms": 100 * chats.within(110),
                "median ms": chats.median_ms,
                "twice": chats.twice,
            }

        found = compare(board, title, measure, (BARE, LANE, RELAYED) if udp else WAYS, **link)
        require(board, title, found, "% within 110 ms", at_least=least)
        if udp:
            require(board, title, found, "twice", at_most=0)


@on_packets
def bench_transfers(board):
    """Downloads and then uploads, each on a lane of its own."""
    for title, count, times_bare, link in (
        ("16 transfers; 80 ms, 0.1% loss", 16, 1, {"rtt_ms": 80, "loss": 0.001}),
        ("4 transfers; 200 ms, 400 Mb/s", 4, 0.9, {"rtt_ms": 200, "mbps": 400}),
        ("1 transfer; 80 ms, 1% loss, 50 Mb/s", 1, 10, {"rtt_ms": 80, "loss": 0.01, "mbps": 50}),
    ):
        for direction, upload in DIRECTIONS.items():

            def measure(way, _, count=count, upload=upload):
                way.declare("bulk")
                job = way.transfer(way.addresses("bulk", count), 8, warm_s=4, upload=upload)
                return {"Mb/s": sum(job.result())}

            case = f"{title}; {direction}"
            found = compare(board, case, measure, **link)
            require(board, case, found, "Mb/s", at_least=times_bare * found[BARE]["Mb/s"])


def beside_greedy_lanes(way, name, upload):
    """The chats are counted from before the transfers begin. Half of those by TCP share their
    service. With two ingresses, each has two of the transfers."""
    floor = {"request_mbps": 2, "reply_mbps": 2}
    way.declare("greedy", max_rtt_ms=SLA_MS, lane=floor)
    way.declare("tcp", max_rtt_ms=SLA_MS)
    way.declare("udp", max_rtt_ms=SLA_MS, protocol="udp")
    counts = {"a": 2, "c": 2} if name == SHARED else {"a": 4}
    greedy = {at: way.addresses("greedy", count, at) for at, count in counts.items()}
    same, other, udp = (
        way.chat(service, 2, WARM_S + SECONDS, udp=service == "udp")
        for service in ("greedy", "tcp", "udp")
    )
    jobs = [
        way.transfer(addresses, SECONDS, at, warm_s=WARM_S, upload=upload)
        for at, addresses in greedy.items()
    ]
    time.sleep(SECONDS / 2)
    way.addresses("tcp", 1)  # fails unless a new lane is admitted
    rates = [rate for job in jobs for rate in job.result()]
    found = {
        "TCP % in SLA": 50 * (same.result().within(SLA_MS) + other.result().within(SLA_MS)),
        "UDP % in SLA": 100 * udp.result().within(SLA_MS),
        "Mb/s": sum(rates),
        "slowest Mb/s": min(rates),
    }
    if name == HAPROXY:  # it carries no UDP
        del found["UDP % in SLA"]
    return found


@on_packets
def bench_greedy(board):
    """Chats with an SLA of 80 ms beside 4 transfers; 50 ms, 40 Mb/s, an 80 ms queue."""
    for direction, upload in DIRECTIONS.items():
        found = compare(
            board,
            direction,
            lambda way, name, upload=upload: beside_greedy_lanes(way, name, upload),
            (*WAYS, SHARED),
            **NARROW,
        )
        for column, least in ("TCP % in SLA", 99), ("UDP % in SLA", 99), ("Mb/s", 32):
            require(board, direction, found, column, at_least=least)


@on_packets
def bench_stranger(board):
    """One download beside a stranger's, which uses CUBIC, on that link."""
    for title, ways in ("no SLA", WAYS[:-1]), ("a chat's SLA at risk", (LANE,)):

        def measure(way, _, at_risk=title != "no SLA"):
            way.declare("bulk")
            way.network.serve("b", STRANGER_PORT)
            if at_risk:
                way.declare("chat", max_rtt_ms=SLA_MS)
                way.chat("chat", 1, 60)
            addresses = [*way.addresses("bulk", 1), way.network.bare("b", STRANGER_PORT)]
            ours, theirs = way.transfer(addresses, 2 * SECONDS, warm_s=WARM_S).result()
            return {"Mb/s": ours, "stranger's Mb/s": theirs}

        found = compare(board, title, measure, ways, **NARROW)
        for column in found[LANE]:
            require(board, title, found, column, at_least=NARROW["mbps"] / 4)


@on_packets
def bench_paused(board):
    """What clients that read fast and then pause add to the two agents' memory, at 80 ms."""
    for clients, most_mib in (60, 150), (2000, 2 * (2 * 60 + 2000 / 32)):
        with open_way(LANE, 80) as way:
            network = way.network
            way.declare("bulk")
            before = sum(map(network.memory_mib, "ab"))
            [address] = way.addresses("bulk", 1)
            job = network.run("a", "pause", address=address, clients=clients, read_s=5)
            job.process.stdout.readline()
            time.sleep(3)
            added = sum(map(network.memory_mib, "ab")) - before
            board.figure(f"{clients} clients", added, "MiB", at_most=most_mib)


@on_packets
def bench_repeats(board):
    """The bytes on the link with `recovery: auto`, over those with `none`; 70 ms, 4 chats."""
    for protocol in ("tcp", "udp"):
        for title, loss, most in ("clean", 0, 1.1), ("1.5% loss", 0.015, 3):
            carried = {}
            for recovery in ("auto", "none"):
                with open_way(LANE, 70, loss=loss) as way:
                    way.declare("chat", protocol=protocol, recovery=recovery)
                    way.chat("chat", 4, 60, udp=protocol == "udp")
                    time.sleep(WARM_S)
                    before = way.network.carried_bytes("a", "b")
                    time.sleep(5)
                    carried[recovery] = way.network.carried_bytes("a", "b") - before
            board.figure(f"{protocol}, {title}", carried["auto"] / carried["none"], at_most=most)


@on_packets
def bench_dual(board):
    """A chat with `recovery: dual` when its 40 ms path is cut; the other path is 50 ms."""
    for protocol in ("tcp", "udp"):
        with tempfile.TemporaryDirectory() as folder, triangle(Path(folder), 40, 50) as network:
            network.start().declare("chat", protocol=protocol, recovery="dual")
            lane = network.lane("a", "chat")
            job = network.chat("a", [lane["address"]], 8, udp=protocol == "udp")
            until(
                lambda network=network, lane=lane: network.show("a", lane),
                lambda x: x["backup_path"] and x["rate_mbps"] > 0.1,
            )
            network.wan.cut("a", "b")
            chats = job.result()
            stall_ms = max(chats.rtts_ms) - min(chats.rtts_ms)
            board.figure(f"{protocol}, lost", chats.sent - len(chats.rtts_ms), at_most=0)
            board.figure(f"{protocol}, longest added delay", stall_ms, "ms", at_most=50)


@on_packets
def bench_whole(board):
    """Everything at once for 120 s, through a relay's death, a rollout and a revocation."""
    with tempfile.TemporaryDirectory() as folder:
        bare = whole.bare_chats(Path(folder))
        chats, mbps, room_checks = whole.through_faults(Path(folder))
    within = {key: 100 * chat.within(whole.SLA_MS) for key, chat in chats.items()}
    rows = [
        (*key, f"{x:.2f}", f"{100 * bare[key[0]].within(whole.SLA_MS):.1f}")
        for key, x in within.items()
    ]
    board.table(("ingress", "service", "protocol", "% in SLA", "bare TCP"), rows)
    board.figure("all chats", mean(within.values()), "% in SLA", at_least=99)
    for name, rate in mbps.items():
        board.figure(f"the download at {name}", rate, "Mb/s")
    board.figure("checks of three rooms, none split", room_checks)
