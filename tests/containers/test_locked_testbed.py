"""The compose testbed, locked, on a real engine. Run with -s to see what was measured."""

import asyncio
import json
import time
from contextlib import closing, suppress

import pytest

from tests.containers.project import IMAGE, Project, inspect, members_become, run, wait_for
from tests.support import connect

pytestmark = pytest.mark.timeout(1200)


def trusted(project, service):
    """Without the agents' addresses, which change with their containers."""
    listed = project.compose("exec", "-T", service, "overlane", "operators", "list", "--json")
    return {key: json.loads(listed)[key] for key in ("locked", "operators", "members")}


async def echoes(address):
    with suppress(OSError, EOFError):
        reader, writer = await connect(address)
        with closing(writer):
            writer.write(b"hello")
            return await reader.readexactly(5) == b"hello"
    return False


async def serves(project, ingress, nodes):
    """Every node is a member, and bytes reach `game`."""

    async def answers():
        with suppress(AssertionError):
            return await asyncio.to_thread(trusted, project, ingress)

    await wait_for(answers)
    async with project.agent(ingress) as agent:
        await members_become(agent, "alive", nodes)
    game = project.compose("port", ingress, 9001)
    await wait_for(lambda: echoes(game))


@pytest.fixture
def shipped(clone):
    project = Project(clone.folder, "docker/compose.locked.yaml", clone.base)
    try:
        started_at = time.monotonic()
        project.run("make", "up", "LOCKED=1", f"ARGS={' '.join(project.without_grafana())}")
        print(f"\n`make up LOCKED=1` took {time.monotonic() - started_at:.0f} s")
        yield project
        assert "Traceback" not in (logs := project.compose("logs")), logs[-3000:]
    finally:
        project.run("make", "down")
    assert project.name not in run("docker", "volume", "ls")


async def test_make_up_locks_every_node_and_one_has_the_operators_key(shipped):
    nodes = sorted(path.stem for path in (shipped.folder / "docker/world/nodes").iterdir())
    found = trusted(shipped, "tokyo")
    assert found["locked"] and [x["name"] for x in found["members"]] == nodes
    running = [inspect(id) for id in shipped.compose("ps", "-q").split()]
    assert [
        each["Config"]["Labels"]["com.docker.compose.service"]
        for each in running
        if any(mount.get("Name", "").endswith("_operator") for mount in each["Mounts"])
    ] == ["lisbon"]

    await serves(shipped, "lisbon", nodes)
    await shipped.prometheus_finds("count(sum by (service) (overlane_lanes_opened_total) > 0) == 5")
    with pytest.raises(AssertionError, match="Ask lisbon"):
        shipped.compose("exec", "-T", "tokyo", "overlane", "delete", "service", "web")


@pytest.fixture
def written(clone, tmp_path):
    (tmp_path / "rtt.csv").write_text("from,to,rtt_ms\nlock,b,60\nlock,c,20\nb,c,50")
    words = ["write", "bed", "--latency", "rtt.csv", "--image", IMAGE, "--locked", "--json"]
    services = json.loads(Project(tmp_path, "").testbed(*words))["services"]
    project = Project(tmp_path / "bed", "compose.yaml")
    try:
        yield project, services
    finally:
        project.compose("down", "--volumes")


async def test_a_written_project_waits_for_all_stays_locked_and_takes_an_invite(written):
    project, services = written
    first, _, late = services.values()
    *_, late_name = services

    async def says(service, words):
        await wait_for(
            lambda: asyncio.to_thread(project.compose, "logs", service), lambda log: words in log
        )

    def operate(*words):
        return project.compose("exec", "-T", first, "overlane", *words)

    project.compose("up", "--detach", *[x for x in services.values() if x != late], "lock")
    async with project.agent(first) as agent:
        await members_become(agent, "alive", services.keys() - {late_name})
    with pytest.raises(AssertionError, match="only 2 of 3 nodes have joined"):
        operate("testbed", "lock", "--nodes=3", "--within-s=5")
    assert not trusted(project, first)["locked"]

    project.compose("up", "--detach", *project.without_grafana())
    before = trusted(project, late)
    assert before["locked"] and {x["name"] for x in before["members"]} == services.keys()
    await serves(project, first, services)

    project.compose("restart")
    await serves(project, first, services)
    assert trusted(project, late) == before
    project.compose("down")
    project.compose("up", "--detach", *project.without_grafana())
    await serves(project, first, services)
    assert trusted(project, late) == before

    operate("revoke", late_name)
    await says(late, "an operator has revoked it")
    invite = operate("invite", late_name)
    project.run("env", f"INVITE={invite}", "docker", "compose", "up", "-d", "--no-deps", late)
    await serves(project, first, services)
    assert trusted(project, late)["members"] != before["members"]
