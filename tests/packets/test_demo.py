"""`overlane demo --packets`, and the network of namespaces that it runs on."""

import asyncio
import os
import re
import shutil
import signal
import socket
import statistics
import subprocess
import sys
from contextlib import asynccontextmanager, closing
from pathlib import Path

import pytest

from overlane.runtime.sockets import bind
from overlane.testbed.echo import echo_stream
from overlane.testbed.packet_network import Bottleneck, PacketNetwork
from overlane.testbed.traffic import Target, chatting, download_mbps, send_endlessly, serving
from tests.demo import assert_common_steps, assert_usable_as_printed, running_demo


def host_network():
    shown = (["ip", "-brief", each] for each in ("link", "address", "route"))
    return [subprocess.check_output(command) for command in shown]


def namespaces_of(demo):
    agents = (each for each in demo.descendants() if "--until-eof" in each.cmdline())
    return [Path(f"/proc/{agent.pid}/ns/net").readlink() for agent in agents]


def figures(step, pattern):
    rows = re.findall(rf"^   (Bare link|Bare, BBR|Lane)s?: .*?([\d.]+){pattern}", step, re.M)
    return {way: float(figure) for way, figure in rows}


async def test_the_tour_sets_lanes_beside_the_bare_link_and_leaves_nothing(tmp_path):
    before = host_network()
    async with running_demo(tmp_path, "--packets", "--nodes", 4) as demo:
        await demo.read_until("connect echo\n")
        print(demo.out)
        assert_common_steps(demo)
        await assert_usable_as_printed(demo)
        namespaces = namespaces_of(demo)  # of three that are left of the four, and two edges
        assert len({*namespaces, Path("/proc/self/ns/net").readlink()}) == 6
        assert host_network() == before
        assert await demo.end(signal.SIGINT) == 0

    chats = figures(demo.step("Chats on a lossy link"), "% of")
    assert chats["Bare link"] < 98 < chats["Lane"]
    download = figures(demo.step("A download"), " Mb/s")
    assert 5 * download["Bare link"] < download["Lane"] < 55
    greedy = demo.step("greedy")
    chats, downloads = figures(greedy, "% of"), figures(greedy, " Mb/s")
    assert chats["Bare link"] < 50 and chats["Lane"] > 90
    assert 25 < downloads["Lane"] < 44


async def test_a_killed_demo_leaves_nothing(tmp_path):
    before = host_network()
    async with running_demo(tmp_path, "--packets", "--nodes", 2) as demo:
        await demo.read_until("on a socket")
        assert len(set(namespaces_of(demo))) == 2
        assert await demo.end(signal.SIGKILL) == -signal.SIGKILL
    assert host_network() == before


@pytest.mark.parametrize(
    ("without", "cause"),
    [
        (["unshare", "--user"], "need root"),
        (["env", "PATH=/nowhere"], "need `ip` on the PATH; install iproute2"),
        (
            ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev/net && exec "$@"', "-"],
            "need /dev/net/tun",
        ),
        (["setpriv", "--bounding-set=-sys_admin", "--inh-caps=-sys_admin"], "SYS_ADMIN"),
    ],
)
def test_what_is_missing_is_named(tmp_path, without, cause):
    if not shutil.which(without[0]) or subprocess.run([*without, "/bin/true"]).returncode:
        pytest.skip(f"it needs a working `{' '.join(without[:2])}`")
    done = subprocess.run(
        [*without, sys.executable, "-m", "overlane", "demo", "--packets"],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (1, "") and list(tmp_path.iterdir()) == []
    assert cause in done.stderr and len(done.stderr.splitlines()) == 1


@pytest.fixture
async def network():
    with closing(PacketNetwork()) as network:
        for name in "abc":
            network.attach(name)
        network.set_links({"a": {"b": 40}})
        yield network


@asynccontextmanager
async def from_a_to_b(network, handler):
    async with serving(network, "b", network.ip("b"), handler) as address:
        yield Target(network, "a", address)


async def test_a_link_has_its_delay_rate_and_queue(network):
    network.set_bottleneck("a", "b", Bottleneck(mbps=10, queue_ms=60))
    async with (
        from_a_to_b(network, echo_stream) as echo,
        from_a_to_b(network, send_endlessly) as files,
    ):
        async with chatting([echo]) as idle:
            await asyncio.sleep(0.5)
        async with chatting([echo]) as loaded:
            mbps = await download_mbps([files] * 2, warm_s=1.5, seconds=2)
    assert len(idle.rtts_ms) == idle.sent and 40 <= min(idle.rtts_ms) < 43
    assert 70 < statistics.median(loaded.rtts_ms) < 105
    assert 8.5 < mbps < 10.5


async def test_loss_has_a_direction_and_a_pair_with_no_link_passes_nothing(network):
    network.set_links({}, {("a", "b"): 0.3})
    socks = {}
    for name in "abc":
        with network.at(name):
            socks[name] = bind(f"{network.ip(name)}:9", socket.SOCK_DGRAM)
    for source, destination in ["ca", "ac", "ab", "ba"] * 200:
        socks[source].sendto(source.encode(), (network.ip(destination), 9))
    got = dict.fromkeys(socks, b"")
    for name, sock in socks.items():
        with sock, pytest.raises(TimeoutError):
            sock.settimeout(0.5)
            while True:
                got[name] += sock.recv(1)
    assert got["a"] == b"b" * 200 and got["c"] == b""
    assert 100 < len(got["b"]) < 180
