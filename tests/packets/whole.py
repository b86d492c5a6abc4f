"""Every part at once: a lock, NAT, loss, a narrow link, rooms, greedy downloads and the plan.

The ingresses and the host are hidden. `home` punches through to the host over a lossy link. `van`
needs a relay, and all its links share a narrow access link with a long queue.
"""

import json
import socket
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import combinations
from statistics import mean
from typing import NamedTuple

from tests.packets.network import LOAD, Network, until

RELAYS = {"r1": 20, "r2": 30, "r3": 40}  # and their round trips to the others
INGRESSES = "home", "van"
ROLES = {"office": "server", "host": "server"}
ROLES |= dict.fromkeys(RELAYS, "relay") | dict.fromkeys(INGRESSES, "edge")
NAT = {"host": "cone", "home": "cone", "van": "symmetric"}
SLA_MS = 200  # with slack for seven agents, a solver and all the clients on two cores
VAN_MBPS, HOME_MBPS, LEASE_MBPS = 20, 30, 100
CHAT_S = 120  # over twice what the faults take
LEASE = {"capacity_mbps": LEASE_MBPS, "min_mbps": 10, "max_mbps": 200, "cost_per_mbps_hour": 1}
LEASES = [{"between": [relay, "host"], **LEASE} for relay in RELAYS]


def services(version):
    command = [sys.executable, str(LOAD), "serve", "{}"]
    run = {"command": command, "env": {"VERSION": version}, "drain_s": 600}
    lane = {"request_mbps": 0.25, "reply_mbps": 0.25}
    chat = {"run": run, "protocol": "both", "max_rtt_ms": SLA_MS, "lane": lane}
    return [
        {"name": "match", **chat},
        {"name": "voice", "recovery": "dual", **chat},
        {"name": "files", "run": run, "lane": {"reply_mbps": 1}},
    ]


class Overlay(Network):
    def __init__(self, folder):
        super().__init__(folder, ROLES, NAT)
        for relay, rtt_ms in RELAYS.items():
            for name in ("host", "home", "van", "office"):
                self.link(relay, name, rtt_ms + 40 * (name == "home"))
        for ends in combinations(RELAYS, 2):
            self.link(*ends, 20)
        self.link("home", "host", 80, loss=0.01, mbps=HOME_MBPS)
        self.link("office", "host", 100)
        self.link("office", "van", 150)
        self.link("office", "home", 150)
        self.narrow_access("van", VAN_MBPS, queue_ms=500)

    def addresses_of(self, name):
        return {"join": [self.bare(relay, 7600) for relay in RELAYS]}

    def start_locked(self):
        """`office` has the operator's key and plans, and `host` runs the servers."""
        plan = {"plan": {"every_s": 10, "apply": "auto"}}
        settings = {
            "office": self.new_operator_key("office") | plan,
            "host": {"drivers": ["process"]},
        }
        for name in ROLES:
            self.start_agent(name, **settings.get(name, {}))
        for name in ROLES:
            self.until_member("office", name, lambda found: found["api"] and found["way"] != "none")
        self.operate("lock")
        self.until_member("home", "host", way="punched")
        self.until_member("van", "host", way="relayed")

    def operate(self, *words):
        done = self.overlane("office", *words)
        assert done.returncode == 0, done
        return done.stdout

    def apply(self, **catalog):
        (path := self.folder / "catalog.json").write_text(json.dumps(catalog))
        self.operate("apply", path, "--wait")

    def join(self, room, service="match"):
        """A lane at each ingress, all asked for at once."""

        def open_lane(ingress):
            return self.lane(ingress, service, room=room, near=INGRESSES)

        with ThreadPoolExecutor() as pool:
            return dict(zip(INGRESSES, pool.map(open_lane, INGRESSES), strict=True))

    def server_of(self, lanes):
        """The process id and version that the lanes reach, asserting that they meet there."""
        answers = set()
        with ExitStack() as connections:  # while one is open, the room may not change servers
            for ingress, lane in lanes.items():
                host, port = lane["address"].split(":")
                with self.wan.inside(ingress):
                    sock = connections.enter_context(socket.create_connection((host, port), 30))
                sock.sendall(b"i")
                answers.add(tuple(json.loads(sock.recv(100))))
        assert len(answers) == 1, f"the room is split: {answers}"
        return answers.pop()


class Players:
    """Two rooms that last, and a new one at every check."""

    def __init__(self, network):
        self._network = network
        self.playing, self._waiting = network.join("final"), network.join("lobby")
        self._first_server = network.server_of(self.playing)
        self.checks = Counter()  # by the version that the waiting room has

    def until(self, holds):
        """Checks the rooms for as long as it waits."""
        until(lambda: self._check() or holds(), within_s=CHAT_S)

    def during(self, work, *arguments, **named):
        with ThreadPoolExecutor() as pool:
            self.until((done := pool.submit(work, *arguments, **named)).done)
            done.result()

    def _check(self):
        network = self._network
        assert network.server_of(self.playing) == self._first_server
        self.checks[network.server_of(self._waiting)[1]] += 1
        network.server_of(lanes := network.join(f"room-{self.checks.total()}"))
        for ingress, lane in lanes.items():
            network.request(ingress, "DELETE", f"/v1/lanes/{lane['id']}")


def bare_chats(folder):
    """With no overlay, by ingress."""
    with Overlay(folder) as network:
        network.wan.set_nat("host", "one_to_one")
        network.serve("host")
        network.serve("r1")
        network.transfer("van", [network.bare("r1")], 60)
        servers = {"home": network.bare("host"), "van": network.bare("r1")}
        jobs = {name: network.chat(name, [x] * 20, 6, warm_s=4) for name, x in servers.items()}
        return {name: job.result() for name, job in jobs.items()}


class Outcome(NamedTuple):
    chats: dict  # by ingress, service and protocol
    mbps: dict  # of each ingress's download
    room_checks: int


def through_faults(folder):
    """Kills a relay, rolls out, and revokes a relay. Fails if a byte is lost or a room splits."""
    with Overlay(folder) as network:
        network.start_locked()
        network.apply(services=services("1"), leases=LEASES)
        players = Players(network)
        calls = network.join("call", "voice")
        files = {name: network.lane(name, "files") for name in INGRESSES}
        ends_at = time.monotonic() + CHAT_S
        chats = {
            (name, service, x): network.chat(name, [lane["address"]], CHAT_S, udp=x == "udp")
            for service, lanes in (("match", players.playing), ("voice", calls))
            for name, lane in lanes.items()
            for x in ("tcp", "udp")
        }
        downloads = {
            name: network.run(name, "checked_download", address=lane["address"])
            for name, lane in files.items()
        }

        def relay():
            return network.show("van", players.playing["van"])["path"][1]

        def is_greedy():
            return (network.show("van", files["van"])["rate_mbps"] or 0) > 0.7 * VAN_MBPS

        def plan_is_applied():
            leases = network.get("van", "/v1/leases")
            shrunk = any(lease["capacity_mbps"] < LEASE_MBPS for lease in leases)
            return shrunk and network.get("van", "/v1/steering")

        players.until(lambda: is_greedy() and plan_is_applied())
        network.agents[killed := relay()].kill()
        players.until(lambda: network.member("van", killed)["status"] == "dead")
        players.until(lambda: relay() != killed and is_greedy())
        players.during(network.apply, services=services("2"))
        players.until(lambda: players.checks["2"])
        players.during(network.operate, "revoke", revoked := relay())
        assert network.agents[revoked].wait(30) == 1
        players.until(lambda: relay() not in (killed, revoked) and is_greedy())
        assert time.monotonic() < ends_at, "the chats did not meet every fault"
        players.until(lambda: time.monotonic() > ends_at)

        assert all(f"{killed} is dead" in line for line in network.deaths())
        mbps = {name: mean(job.result()) for name, job in downloads.items()}
        chats = {key: job.result() for key, job in chats.items()}
        for (*_, protocol), result in chats.items():
            assert (result.errors, result.twice) == ([], 0)
            assert protocol == "udp" or result.arrived == 1
        return Outcome(chats, mbps, players.checks.total())
