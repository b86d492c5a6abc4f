"""What the tests of rollouts share. Their service is `s`."""

import json
from collections import Counter

from tests.hosting.rig import ask, server
from tests.support import declare, eventually, open_lane

FAILS = {"command": ["sh", "-c", "echo bad flag; exit 2"]}
QUICK = {"settle_s": 0.3}
SLOW = {"settle_s": 3600}  # so that the test decides when the canary's time is over


def write_catalog(folder, **terms):
    path = folder / "catalog.json"
    path.write_text(json.dumps({"services": [{"name": "s", "rollout": QUICK} | terms]}))
    return path


async def everywhere(overlay, nodes):
    """Starts the agents, each with an instance of version 1. Returns the first."""
    await overlay.start_all({node: {} for node in nodes})
    await overlay.settled(strict=False)
    agent = overlay[nodes[0]]
    await declare(agent, "s", run=server(VERSION=1), min_instances=3, rollout=QUICK)
    await served(agent, dict.fromkeys(nodes, "1"))
    return agent


async def reaches(agent, state, **fields):
    wanted = {"state": state} | fields
    service = await eventually(
        lambda: agent.api.get("/v1/services/s"), lambda s: wanted.items() <= s["progress"].items()
    )
    return service["progress"]


async def _lines(agent):
    return (await agent.api.get("/v1/services/s/logs", lines=1000))["lines"]


async def printed(agent, text):
    """How often each node's log has that line."""
    return Counter(line["node"] for line in await _lines(agent) if line["text"] == text)


async def running(agent):
    """By node, the version that the server answers with which was the last to turn healthy."""
    addresses = {
        line["node"]: line["text"].rpartition("healthy on ")[2]
        for line in await _lines(agent)
        if line["text"].startswith("healthy on ")
    }
    versions = {}
    for node, address in addresses.items():
        try:
            versions[node] = (await ask(address))[0]
        except (OSError, ValueError):
            versions[node] = None
    return versions


async def served(agent, versions):
    await eventually(lambda: running(agent), lambda found: found == versions)


async def visit(agent):
    """The version that a new lane reaches."""
    lane = await open_lane(agent, "s")
    version, _ = await ask(lane["address"])
    await agent.api.request("DELETE", f"/v1/lanes/{lane['id']}")
    return version
