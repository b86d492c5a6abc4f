"""Agents in network namespaces of their own, where the kernel's routing and firewall are real."""

import asyncio
import json
import os
import secrets
import shutil
import subprocess
import sys
from contextlib import suppress

import pytest

from overlane.testbed.echo import echo_service
from tests.support import eventually

KEY = "A" * 43 + "="
ASK = """
import json, sys, urllib.request
method, path, body = sys.argv[1:]
url, headers = "http://127.0.0.1:7601" + path, {"Authorization": "Bearer t"}
request = urllib.request.Request(url, body.encode() or None, headers, method=method)
print(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read().decode())
"""
ECHO = """
import socket, sys
host, port = sys.argv[1].split(":")
with socket.socket(type=socket.SOCK_DGRAM) as sock:
    sock.settimeout(2)
    sock.sendto(bytes(20_000), (host, int(port)))
    print(len(sock.recv(65_535)))
"""


class Hosts:
    def __init__(self, folder):
        self.folder, self.prefix = folder, f"overlane-{secrets.token_hex(3)}-"
        self.names, self.agents = [], []

    def run(self, name, command, stdin=None):
        inside = ["ip", "netns", "exec", self.prefix + name]
        subprocess.run([*inside, *command.split()], check=True, input=stdin, text=True)

    def add(self, name):
        subprocess.run(["ip", "netns", "add", self.prefix + name], check=True, capture_output=True)
        self.names.append(name)
        self.run(name, "ip link set lo up")

    def cable(self, name, device, address):
        """To the bridge in `hub`, with an MTU of 1,280."""
        far = f"peer name {name}-{device} mtu 1280 netns {self.prefix}hub"
        self.run(name, f"ip link add {device} mtu 1280 type veth {far}")
        self.run("hub", f"ip link set {name}-{device} master bridge0 up")
        self.run(name, f"ip address add {address}/24 dev {device}")
        self.run(name, f"ip link set {device} up")

    def drop(self, name, match):
        """Before the kernel puts fragments together."""
        chain = "chain early { type filter hook prerouting priority -500;"
        self.run(name, "nft -f -", f"table ip faults {{ {chain} {match} drop; }}; }}")

    async def python(self, name, *arguments, **options):
        command = ("ip", "netns", "exec", self.prefix + name, sys.executable, *arguments)
        return await asyncio.create_subprocess_exec(*command, **options)

    async def start(self, name, *flags):
        env = {"PATH": os.environ["PATH"], "OVERLANE_KEY": KEY, "OVERLANE_TOKEN": "t"}
        words = (
            "-m",
            "overlane",
            "agent",
            "--until-eof",
            "--name",
            name,
            "--data-dir",
            self.folder / name,
        )
        self.agents.append(await self.python(name, *words, *flags, env=env, stdin=subprocess.PIPE))

    async def answer(self, name, script, *arguments):
        process = await self.python(name, "-c", script, *arguments, stdout=subprocess.PIPE)
        text, _ = await process.communicate()
        return json.loads(text or "null")

    async def ask(self, name, path, method="GET", body=None):
        return await self.answer(name, ASK, method, path, json.dumps(body) if body else "")


@pytest.fixture
async def hosts(tmp_path):
    if os.geteuid() != 0 or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("network namespaces need root, iproute2 and nftables")
    hosts = Hosts(tmp_path)
    try:
        hosts.add("hub")
    except subprocess.CalledProcessError:
        pytest.skip("this machine does not allow network namespaces")
    try:
        hosts.run("hub", "ip link add bridge0 up type bridge")
        yield hosts
    finally:
        for agent in hosts.agents:
            with suppress(ProcessLookupError):
                agent.terminate()
        for agent in hosts.agents:
            await agent.wait()
        for name in hosts.names:
            subprocess.run(["ip", "netns", "delete", hosts.prefix + name], check=True)


async def test_several_interfaces_a_small_mtu_and_a_one_way_cut(hosts):
    for name in ("a", "relay", "b"):
        hosts.add(name)
    hosts.cable("a", "first", "10.9.0.1")  # reaches no other host
    for number, name in enumerate(("a", "relay", "b"), 1):
        hosts.cable(name, "second", f"10.8.0.{number}")
        hosts.drop(name, "iifname second ip frag-off & 0x3fff != 0")
    await hosts.start("relay", "--role", "relay")
    await hosts.start("a", "--role", "edge", "--join", "10.8.0.2:7600")
    await hosts.start("b", "--driver", "process", "--join", "10.8.0.2:7600")
    await eventually(lambda: hosts.ask("b", "/v1/links"), lambda links: len(links or ()) == 6)
    members = await hosts.ask("b", "/v1/members")
    assert [m["address"] for m in members] == ["10.8.0.1:7600", "10.8.0.3:7600", "10.8.0.2:7600"]

    large = echo_service("s", protocol="udp")
    large["run"]["command"].append("x" * 100_000)
    await hosts.ask("b", "/v1/services/s", "PUT", large)
    await eventually(lambda: hosts.ask("a", "/v1/services"))
    lane = await hosts.ask("a", "/v1/lanes", "POST", {"service": "s", "ttl_s": 600})
    assert lane["path"] == ["a", "b"]

    hosts.drop("b", "ip saddr 10.8.0.1")
    await eventually(
        lambda: hosts.ask("a", "/v1/lanes"), lambda x: x[0]["path"] == ["a", "relay", "b"]
    )
    assert await eventually(lambda: hosts.answer("a", ECHO, lane["address"])) == 20_000
    assert {m["status"] for m in await hosts.ask("a", "/v1/members")} == {"alive"}
