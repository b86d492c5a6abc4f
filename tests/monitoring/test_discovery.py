"""Every target that discovery lists is the API of the member that it names."""

import asyncio
import json
import os
import shutil
import socket
import subprocess

import pytest

from overlane.api import discovery
from overlane.runtime.sockets import address_of, bind
from tests.benchmarks.peers import SELF_SIGNED, running
from tests.cluster.test_namespaces import KEY, hosts  # noqa: F401
from tests.release import RELEASE_1_0, python_path_of
from tests.support import eventually, member

PATH = "/v1/discovery/prometheus"
# The asked agent's machine is also the NAT of two others. Its own API has the usual port.
FORWARDS = """
    ip daddr 10.8.0.1 th dport 7604 meta l4proto { tcp, udp } dnat to 10.8.0.4:7600;
    ip daddr 10.8.0.1 th dport 7605 meta l4proto { tcp, udp } dnat to 10.8.0.5:7600;
    ip daddr 10.8.0.1 tcp dport 8605 dnat to 10.8.0.5:7601;
"""
NAT = f"""table ip nat {{
    chain in {{ type nat hook prerouting priority -100; {FORWARDS} }}
    chain own {{ type nat hook output priority -100; {FORWARDS} }}
    chain out {{ type nat hook postrouting priority 100; ct status dnat masquerade; }}
}}"""

needs_tools = pytest.mark.skipif(
    not all(map(shutil.which, ("prometheus", "openssl", "curl", "dig"))),
    reason="Prometheus, openssl, curl or dig is not installed",
)


def urls(groups):
    labelled = ((group["labels"], *group["targets"]) for group in groups or ())
    return {labels["node"]: f"{labels['__scheme__']}://{at}" for labels, at in labelled}


async def inside(machines, machine, *command):
    words = ("ip", "netns", "exec", machines.prefix + machine, *command)
    process = await asyncio.create_subprocess_exec(*words, stdout=subprocess.PIPE)
    return (await process.communicate())[0].decode()


async def get(machines, machine, url):
    await asyncio.sleep(0.2)  # it is polled, and each try is a process
    curl = ("curl", "-sf", "--noproxy", "*", "-H", "Authorization: Bearer t", url)
    return json.loads(await inside(machines, machine, *curl) or "null")


async def start(machines, machine, name, python_path=None, **settings):
    config = {"name": name, "key": KEY, "token": "t", "data_dir": name, "api": "0.0.0.0:7601"}
    (path := machines.folder / f"{name}.json").write_text(json.dumps(config | settings))
    env = {"PATH": os.environ["PATH"], "PYTHONPATH": python_path or os.getenv("PYTHONPATH", "")}
    words = ("-m", "overlane", "agent", "--until-eof", "--config", path)
    machines.agents.append(await machines.python(machine, *words, env=env, stdin=subprocess.PIPE))


@needs_tools
async def test_prometheus_on_another_machine_scrapes_every_target(hosts, tmp_path):  # noqa: F811
    old_code = python_path_of(RELEASE_1_0, tmp_path / "1.0")
    for number, name in enumerate(("asked", "tls", "old", "nat", "mapped", "watch"), 1):
        hosts.add(name)
        if name in ("tls", "old"):
            hosts.cable(name, "first", f"10.9.0.{number}")  # which the others cannot reach
        hosts.cable(name, "second", f"10.8.0.{number}")
    hosts.run("asked", "tee /proc/sys/net/ipv4/ip_forward", "1")
    hosts.run("asked", "nft -f -", NAT)
    pem = tmp_path / "api.pem"
    command = (*SELF_SIGNED, "-addext", "subjectAltName=IP:10.8.0.2")
    pem.write_bytes(subprocess.run(command, capture_output=True, check=True).stdout)

    await start(hosts, "asked", "asked", dns="10.8.0.1:53")
    private = {"bind": "10.8.0.1:7700", "api": "127.0.0.1:7701", "listen_host": "127.0.0.1"}
    for machine, name, settings in (
        ("asked", "private", private),
        ("tls", "tls", {"api_tls": {"cert_file": str(pem), "key_file": str(pem)}}),
        ("old", "old", {"python_path": old_code}),
        ("nat", "nat", {"advertise": "10.8.0.1:7604"}),
        ("mapped", "mapped", {"advertise": "10.8.0.1:7605", "api_advertise": "10.8.0.1:8605"}),
    ):
        await start(hosts, machine, name, join=["10.8.0.1:7600"], **settings)
    await start(hosts, "watch", "ipv6", bind="[::1]:7600")  # alone, with its API on IPv4

    async def listed(machine, host):
        return urls(await get(hosts, machine, f"http://{host}:7601{PATH}"))

    expected = {
        "asked": "http://10.8.0.1:7601",
        "tls": "https://10.8.0.2:7601",
        "old": "http://10.8.0.3:7601",
        "nat": "http://10.8.0.4:7601",
        "mapped": "http://10.8.0.1:8605",
    }
    locally = expected | {"private": "http://127.0.0.1:7701"}
    await eventually(lambda: listed("asked", "10.8.0.1"), locally.__eq__, within_s=90)
    assert await listed("watch", "10.8.0.1") == expected
    alone = {"ipv6": "http://10.8.0.6:7601"}
    assert await eventually(lambda: listed("watch", "127.0.0.1")) == alone
    members = {m["name"]: m["api"] for m in await hosts.ask("asked", "/v1/members")}
    assert all(members[name] == expected[name] for name in ("tls", "mapped"))
    dig = ("dig", "-r", "+short", "@10.8.0.1", "private.node.overlane")
    assert [await inside(hosts, machine, *dig) for machine in ("asked", "watch")] == [
        "127.0.0.1\n",
        "",
    ]

    source = {"url": f"http://10.8.0.1:7601{PATH}"}
    source["authorization"] = {"type": "Bearer", "credentials": "t"}
    job = {"job_name": "j", "scrape_interval": "1s", "http_sd_configs": [source]}
    job["tls_config"] = {"ca_file": str(pem)}
    (config := tmp_path / "prometheus.yaml").write_text(json.dumps({"scrape_configs": [job]}))
    prometheus = ("prometheus", f"--config.file={config}", f"--storage.tsdb.path={tmp_path}/tsdb")

    async def scraped():
        url = "http://127.0.0.1:9090/api/v1/query?query=overlane_agent_info"
        answer = await get(hosts, "watch", url)
        series = answer["data"]["result"] if answer else []
        return {x["metric"]["node"]: x["metric"]["name"] for x in series}

    async with running("ip", "netns", "exec", hosts.prefix + "watch", *prometheus):
        await eventually(scraped, {name: name for name in expected}.__eq__, within_s=60)


async def test_a_guess_is_dropped_only_when_it_proves_wrong(overlay, monkeypatch):
    monkeypatch.setattr(discovery, "PROBE_TIMEOUT_S", 0.5)
    a = await overlay.start("a")
    with bind("127.0.0.1:0", socket.SOCK_STREAM) as silent, socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        await overlay.start_all(
            {
                "silent": {"api_advertise": address_of(silent)},  # as behind a firewall
                "refusing": {"api_advertise": address_of(refusing)},
                "mistaken": {"api_advertise": a.api.url.removeprefix("http://")},
            }
        )
        await overlay.settled()
        expected = {"a": a.api.url, "silent": f"http://{address_of(silent)}"}
        await eventually(lambda: a.api.get(PATH), lambda found: urls(found) == expected)


async def test_a_dead_member_stays_until_another_has_its_address(overlay, processes):
    a = await overlay.start("a")
    b = await processes.start("b", key=overlay.key, join=[a.address], data_dir="b")
    await eventually(lambda: member(a, "b"), lambda found: found and found["api"])
    b.process.kill()
    await eventually(lambda: member(a, "b"), lambda found: found["status"] != "alive")
    assert urls(await a.api.get(PATH)) == {"a": a.api.url, "b": b.api.url}

    await overlay.start("c", api=b.api.url)
    expected = {"a": a.api.url, "c": b.api.url}
    await eventually(lambda: a.api.get(PATH), lambda found: urls(found) == expected)
