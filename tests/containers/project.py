"""What tests of the image share: running commands, and a compose project."""

import asyncio
import json
import os
import secrets
import subprocess
import sys
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import aiohttp

from overlane.api.connection import AgentConnection
from tests.support import eventually

ROOT = Path(__file__).parents[2]
IMAGE = "overlane:test"
PORTS = ("AGENT", "PROMETHEUS", "WEB", "GAME", "VIDEO", "VOICE")
PATIENCE_S = 150


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{words}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout.strip()


def inspect(name):
    return json.loads(run("docker", "inspect", name))[0]


def wait_for(ask, holds=bool):
    return eventually(ask, holds, PATIENCE_S)


async def becomes_healthy(container):
    async def health():
        await asyncio.sleep(1)
        return inspect(container)["State"]["Health"]["Status"] == "healthy"

    await wait_for(health)


class Project:
    """Under a name and on ports of its own, beside any testbed that is already up."""

    def __init__(self, folder, compose_file, base=""):
        self.folder, self.base = folder, base
        self._env = os.environ | {f"{name}_PORT": "0" for name in PORTS}
        self.name = self._env["COMPOSE_PROJECT_NAME"] = f"overlane-test-{secrets.token_hex(4)}"
        self._env["COMPOSE_FILE"] = compose_file
        self._env["OVERLANE_IMAGE"] = IMAGE
        self._env |= {"PYTHON_IMAGE": base} if base else {}  # `make up` builds again

    def run(self, *words):
        return run(*words, cwd=self.folder, env=self._env)

    def compose(self, *words):
        return self.run("docker", "compose", *words)

    def testbed(self, *words):
        return self.run(sys.executable, "-m", "overlane", "testbed", *words)

    def without_grafana(self):
        return [name for name in self.compose("config", "--services").split() if name != "grafana"]

    def agent(self, service):
        token = self.compose("exec", "-T", service, "cat", "/secrets/token")
        return AgentConnection(self.compose("port", service, 7601), token)

    @cached_property
    def _prometheus(self):
        return self.compose("port", "prometheus", 9090)

    async def query(self, query):
        """Values by node."""
        url = f"http://{self._prometheus}/api/v1/query"
        with suppress(aiohttp.ClientError):
            async with aiohttp.request("GET", url, params={"query": query}) as response:
                found = (await response.json())["data"]["result"]
                return {x["metric"].get("node", ""): float(x["value"][1]) for x in found}
        return {}

    async def prometheus_finds(self, query, holds=bool):
        found = await wait_for(lambda: self.query(query), holds)
        print(f"  Prometheus: {query} is {found}")


def members_become(agent, status, names):
    return wait_for(
        lambda: agent.get("/v1/members"),
        lambda members: {m["name"] for m in members if m["status"] == status} == set(names),
    )
