"""`run.stop_s`, whoever stops the server."""

import time

import pytest

from overlane.model.run import STOP_S
from tests.hosting.conftest import rig
from tests.hosting.rig import alive, ask, server, soon
from tests.support import declare, open_lane

__all__ = ["rig"]


async def test_a_server_is_killed_when_its_time_is_over(rig):
    instance = await rig.start(server(LINGER=60) | {"stop_s": 0.5})
    began = time.monotonic()
    instance.end("enough")
    await soon(lambda: rig.stopped)
    assert 0.5 <= time.monotonic() - began < STOP_S
    assert "stopping" in rig.printed


@pytest.mark.parametrize("crash", [False, True])
async def test_a_server_has_its_time_when_the_agent_stops_or_has_crashed(
    processes, tmp_path, crash
):
    saved, agent = tmp_path / "saved", await processes.start("a", drivers=["process"])
    script = f'trap "sleep {STOP_S + 2}; touch {saved}; exit" TERM; "$@" & wait'
    run = {"command": ["sh", "-c", script, "sh", *server()["command"]], "stop_s": 30}
    await declare(agent, "s", run=run)
    _, pid = await ask((await open_lane(agent, "s"))["address"])
    if crash:
        await agent.kill()
        await agent.start()
        await declare(agent, "s", run=server())
        await open_lane(agent, "s")  # which waits for the old one
    else:
        await agent.stop()
    assert saved.exists()
    assert not alive(pid)
