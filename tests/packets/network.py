"""Real agents, clients and servers on the packet network."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

from overlane.config import environ_without_settings
from tests.packets.wan import Wan

LOAD = Path(__file__).with_name("load.py")
SERVER_PORT = 7000
KEY, TOKEN = "A" * 43 + "=", "a token for tests"


def why_unavailable():
    if os.geteuid() != 0:
        return "the packet network needs root"
    if missing := [tool for tool in ("cc", "ip", "nft", "tc") if not shutil.which(tool)]:
        return f"the packet network needs {', '.join(missing)}"
    if not Path("/dev/net/tun").exists():
        return "the packet network needs /dev/net/tun"
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "this machine does not allow network namespaces"
    return None


def until(ask, holds=bool, within_s=40):
    deadline = time.monotonic() + within_s
    while not holds(answer := ask()):
        assert time.monotonic() < deadline, f"the last answer was {answer!r}"
        time.sleep(0.05)
    return answer


def _env(release):
    env = environ_without_settings()
    return env | ({"PYTHONPATH": release} if release else {})


class Chats(NamedTuple):
    sent: int
    rtts_ms: list
    sent_s: list  # when each of those was sent, from the start
    twice: int
    errors: list

    @property
    def median_ms(self):
        return median(self.rtts_ms)

    @property
    def arrived(self):
        return len(self.rtts_ms) / self.sent

    def within(self, limit_ms):
        return sum(rtt_ms <= limit_ms for rtt_ms in self.rtts_ms) / self.sent

    def late_by_second(self, limit_ms):
        echoes = zip(self.sent_s, self.rtts_ms, strict=True)
        return dict(Counter(int(sent_s) for sent_s, rtt_ms in echoes if rtt_ms > limit_ms))


class Job:
    """A function of load.py, running in a host."""

    def __init__(self, process, wrap=lambda result: result):
        self.process, self._wrap = process, wrap

    @property
    def running(self):
        return self.process.poll() is None

    def result(self):
        """Closes its standard input, which ends a function that runs until told."""
        text, _ = self.process.communicate()
        assert self.process.returncode == 0
        return self._wrap(json.loads(text))


class Network:
    """Hosts by name and role. A role of None is a host with no agent."""

    def __init__(self, folder, roles, nat=None):
        self.folder, self.roles, self.nat = folder, roles, nat
        self.wan = Wan(*roles, nat=nat)
        self.agents, self._links, self._processes = {}, {}, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self._processes):  # clients first, or they report resets
            process.kill()
            process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                pipe.close()
        self.wan.close()
        for name in self.agents:
            assert "Traceback" not in self.log(name), self.log(name)

    def link(self, a, b, rtt_ms, **terms):
        self._links[a, b] = rtt_ms
        self.wan.link(a, b, rtt_ms, **terms)

    def narrow_access(self, name, mbps, queue_ms):
        """One queue in each direction for all the links of a host that is behind a router."""
        with self.wan.at_edge(name):
            for device in ("wan", "lan"):
                tbf = f"tbf rate {mbps}mbit burst 4k latency {queue_ms}ms"
                subprocess.run(f"tc qdisc add dev {device} root {tbf}".split(), check=True)

    def firewall(self, name, hook, rule):
        chain = f"chain test {{ type filter hook {hook} priority 0; {rule}; }}"
        assert self.spawn(name, "nft", f"table ip test {{ {chain}; }}").wait() == 0

    def counted_bytes(self, name):
        rules = self.spawn(name, "nft", "list ruleset", stdout=subprocess.PIPE, text=True)
        return int(re.search(r"bytes (\d+)", rules.stdout.read())[1])

    def spawn(self, name, *command, **options):
        with self.wan.inside(name):
            self._processes.append(subprocess.Popen(list(map(str, command)), **options))
        return self._processes[-1]

    def start(self, releases=None, **settings):
        """Starts the agents and servers, and waits until every agent has measured every link."""
        names = [name for name, role in self.roles.items() if role]
        for name in names:
            self.start_agent(name, (releases or {}).get(name), **settings)
        for name in names:
            if self.roles[name] == "server":
                self.serve(name)
        links = {ends: ms for ends, ms in self._links.items() if set(ends) <= set(names)}

        def measured(found):
            rtts_ms = {(x["from"], x["to"]): x["rtt_ms"] for x in found or ()}
            return all(abs(rtts_ms.get(ends, -99) - ms) < 3 + ms / 20 for ends, ms in links.items())

        for name in names:
            until(lambda name=name: self.get(name, "/v1/links"), measured)
            until(
                lambda name=name: self.get(name, "/v1/members"),
                lambda members: sum(bool(m["api"]) for m in members) == len(names),
            )
        return self

    def start_agent(self, name, release=None, **settings):
        """`release` is the PYTHONPATH of a release to run in place of this one."""
        config = {
            "name": name,
            "role": self.roles[name],
            **self.addresses_of(name),
            "key": KEY,
            "token": TOKEN,
            "data_dir": name,
            "plan": {"eligible": False},
        }
        (path := self.folder / f"{name}.json").write_text(json.dumps(config | settings))
        with (self.folder / f"{name}.log").open("a") as log:
            words = "-m", "overlane", "agent", "--until-eof", "--config", path
            self.agents[name] = self.spawn(
                name, sys.executable, *words, env=_env(release), stdin=subprocess.PIPE, stderr=log
            )

    def overlane(self, name, *words, release=None):
        """Runs a command at that host."""
        env = _env(release) | {"OVERLANE_TOKEN": TOKEN}
        with self.wan.inside(name):
            command = sys.executable, "-m", "overlane", *map(str, words)
            return subprocess.run(command, env=env, capture_output=True, text=True, check=False)

    def new_operator_key(self, name):
        """The part of a config that holds it."""
        path = self.folder / "operator.key"
        path.write_text(self.overlane(name, "keygen", "--operator").stdout)
        return {"operator_key_file": str(path)}

    def member(self, at, name):
        return next((x for x in self.get(at, "/v1/members") or () if x["name"] == name), None)

    def until_member(self, at, name, holds=bool, **fields):
        def matches(found):
            return found and fields.items() <= found.items() and holds(found)

        return until(lambda: self.member(at, name), matches)

    def deaths(self):
        lines = (line for name in self.agents for line in self.log(name).splitlines())
        return {line for line in lines if "is dead" in line}

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def addresses_of(self, name):
        """The part of its config that says where it is, and where the others are."""
        peers = [b if a == name else a for a, b in self._links if name in (a, b)]
        return {
            "advertise": self.bare(name, 7600),
            "join": [self.bare(peer, 7600) for peer in peers if self.roles[peer]],
        }

    def request(self, name, method, path, body=None, agent_at="127.0.0.1"):
        """The status and the answer."""
        connection = HTTPConnection(agent_at, 7601, timeout=60)
        try:
            with self.wan.inside(name):
                connection.connect()
            headers = {"Authorization": f"Bearer {TOKEN}"}
            connection.request(method, path, body and json.dumps(body), headers)
            response = connection.getresponse()
            text = response.read().decode()
        finally:
            connection.close()
        return response.status, json.loads(text) if path.startswith("/v1") else text

    def get(self, name, path):
        with suppress(ConnectionError):
            status, answer = self.request(name, "GET", path)
            return answer if status == 200 else None

    def metric(self, name, series):
        lines = self.get(name, "/metrics").splitlines()
        return sum(float(x.split()[-1]) for x in lines if x.startswith(f"overlane_{series}"))

    def declare(self, service, hosts=None, at=None, **terms):
        hosts = hosts or [name for name, role in self.roles.items() if role == "server"]
        run = {"endpoints": dict.fromkeys(hosts, f"127.0.0.1:{SERVER_PORT}")}
        path = f"/v1/services/{service}"
        status, answer = self.request(at or hosts[0], "PUT", path, {"run": run, **terms})
        assert status == 200, answer
        for name in self.agents:
            until(lambda name=name: self.get(name, path))

    def lane(self, ingress, service, **terms):
        body = {"service": service, "ttl_s": 600, **terms}
        status, lane = self.request(ingress, "POST", "/v1/lanes", body)
        assert status == 201, lane
        return lane

    def lanes(self, ingress, service, count):
        """Their addresses."""
        return [self.lane(ingress, service)["address"] for _ in range(count)]

    def show(self, ingress, lane):
        return self.get(ingress, f"/v1/lanes/{lane['id']}")

    def close_lanes(self, ingress):
        for lane in self.get(ingress, "/v1/lanes"):
            self.request(ingress, "DELETE", f"/v1/lanes/{lane['id']}")

    def bare(self, name, port=SERVER_PORT):
        return f"{self.wan.address(name)}:{port}"

    def run(self, name, function, **arguments):
        words = sys.executable, LOAD, function, json.dumps(arguments)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return Job(self.spawn(name, *words, **pipes))

    def serve(self, name, port=SERVER_PORT, **arguments):
        self.run(name, "serve", port=port, **arguments).process.stdout.readline()

    def chat(self, name, addresses, seconds, **arguments):
        job = self.run(name, "chat", addresses=addresses, seconds=seconds, **arguments)
        return Job(job.process, lambda result: Chats(**result))

    def transfer(self, name, addresses, seconds, **arguments):
        return self.run(name, "transfer", addresses=addresses, seconds=seconds, **arguments)

    def carried_bytes(self, a, b):
        return self.wan.carried(a, b)[0] + self.wan.carried(b, a)[0]

    def memory_mib(self, name):
        return psutil.Process(self.agents[name].pid).memory_info().rss / 2**20


def pair(folder, rtt_ms, **terms):
    """An ingress `a` and a host `b`, on one link."""
    network = Network(folder, {"a": "edge", "b": "server"})
    network.link("a", "b", rtt_ms, **terms)
    return network


def triangle(folder, direct_ms, detour_ms):
    """The same, with a detour through `relay`."""
    network = Network(folder, {"a": "edge", "relay": "relay", "b": "server"})
    network.link("a", "b", direct_ms)
    network.link("a", "relay", detour_ms / 2)
    network.link("relay", "b", detour_ms / 2)
    return network


def shared_access(folder, rtt_ms, **terms):
    """Ingresses `a` and `c`, whose links to the host `b` share its narrow access link."""
    network = Network(folder, {"a": "edge", "c": "edge", "b": "server"}, {"b": "one_to_one"})
    network.link("a", "b", rtt_ms)
    network.link("c", "b", rtt_ms)
    network.narrow_access("b", **terms)
    return network


def relayed(folder, rtt_ms, bad_hop="a", **terms):
    """The same through `relay`, with the terms on its link to `a` or to `b`."""
    network = Network(folder, {"a": "edge", "relay": "relay", "b": "server"})
    network.link("relay", bad_hop, rtt_ms - 10, **terms)
    network.link("relay", "b" if bad_hop == "a" else "a", 10)
    return network
