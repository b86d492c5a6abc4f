"""What can be checked of the image without an engine. tests/containers has the rest."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import free_port

DOCKER = Path(__file__).parents[2] / "docker"
INIT = [sys.executable, "-IS", DOCKER / "init.py"]


def test_the_dockerfile_passes_hadolint(tool):
    assert tool("hadolint", "--failure-threshold", "style", DOCKER / "Dockerfile") == (0, "")


@pytest.mark.parametrize(("script", "status"), [("exit 0", 0), ("exit 2", 2), ("kill -9 $$", 137)])
def test_init_ends_as_its_command_does(script, status):
    assert subprocess.run([*INIT, "sh", "-c", script]).returncode == status


def test_init_passes_sigterm_on():
    script = "trap 'exit 7' TERM; echo ready; while :; do sleep 0.05; done"
    with subprocess.Popen([*INIT, "sh", "-c", script], stdout=subprocess.PIPE) as init:
        init.stdout.readline()
        init.send_signal(signal.SIGTERM)
        assert init.wait() == 7


async def test_the_health_check_follows_the_agent(overlay, tmp_path):
    async def check(folder):
        done = await asyncio.to_thread(
            subprocess.run,
            [sys.executable, "-IS", DOCKER / "health.py"],
            env=os.environ | {"OVERLANE_DATA_DIR": str(folder)},
            capture_output=True,
            text=True,
        )
        return done.returncode, done.stderr

    assert await check(tmp_path) == (1, "The agent has not started.\n")
    agent = await overlay.start("solo", api=f"127.0.0.2:{free_port()}")
    assert await check(agent.folder / "data") == (0, "")
    await agent.api.request("POST", "/v1/members/solo/drain", {})
    assert await check(agent.folder / "data") == (0, "")
    await agent.stop()
    (tmp_path / "addresses.json").write_text(json.dumps({"api": agent.api.url}))
    status, said = await check(tmp_path)
    assert status == 1
    assert "does not answer" in said
