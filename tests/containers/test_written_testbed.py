"""A project of `overlane testbed write`, on a real engine. Run with -s for what was measured."""

import json

import pytest

from tests.containers.project import (
    IMAGE,
    Project,
    members_become,
    wait_for,
)

pytestmark = pytest.mark.timeout(1200)


@pytest.fixture
def written(clone, tmp_path):
    rows = ["from,to,rtt_ms", "New York: 1,São Paulo,60", "New York: 1,$1,20", "$1,São Paulo,50"]
    (tmp_path / "rtt.csv").write_text("\n".join(rows))
    words = ["write", "bed", "--latency", "rtt.csv", "--nodes", 3, "--image", IMAGE, "--json"]
    services = json.loads(Project(tmp_path, "").testbed(*words))["services"]
    project = Project(tmp_path / "bed", "compose.yaml")
    try:
        project.compose("up", "--detach", *project.without_grafana())
        yield project, services
    finally:
        project.compose("down", "--volumes")


async def test_a_written_project_runs_and_its_links_obey(written):
    project, services = written
    a, b, _ = services
    await project.prometheus_finds("up == 1", lambda found: found.keys() == services.keys())
    async with project.agent(services[a]) as agent:

        async def rtt_ms():
            links = await agent.get("/v1/links")
            return next((x["rtt_ms"] for x in links if (x["from"], x["to"]) == (a, b)), None)

        usual_ms = await wait_for(rtt_ms, lambda ms: ms and ms < 100)
        project.testbed("slow", a, b, "--by-ms", 200)
        slow_ms = await wait_for(rtt_ms, lambda ms: ms and ms > 200)
        project.testbed("cut", a, services[b])
        await wait_for(rtt_ms, lambda ms: ms is None)
        await members_become(agent, "alive", services)
        project.testbed("heal")
        healed_ms = await wait_for(rtt_ms, lambda ms: ms and ms < 100)
    print(f"{a} - {b}: {usual_ms:.0f} ms; slowed {slow_ms:.0f}; cut; healed {healed_ms:.0f}")
