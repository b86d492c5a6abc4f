import asyncio
import sys

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from overlane.config import HookConfig
from overlane.errors import InputError, OverlaneError
from overlane.files.validation import parse
from overlane.planner.hook import call_hook

WAKE = {"action": "wake", "node": "n", "key": "k1"}


async def test_a_webhook_gets_the_action_and_its_key_and_must_say_yes():
    heard = []

    async def answer(request):
        heard.append((await request.json(), request.headers["Idempotency-Key"]))
        return web.Response(status=int(request.match_info["status"]), headers={"Location": "/204"})

    app = web.Application()
    app.router.add_post("/{status}", answer)
    async with TestServer(app, host="127.0.0.1") as server:
        await call_hook(HookConfig(url=str(server.make_url("/204"))), WAKE)
        for status in ("307", "500"):
            with pytest.raises(OverlaneError, match=f"status {status}"):
                await call_hook(HookConfig(url=str(server.make_url(f"/{status}"))), WAKE)
    assert heard == [(WAKE, "k1")] * 3


async def test_a_command_sees_none_of_the_agents_secrets(tmp_path, monkeypatch):
    monkeypatch.setenv("OVERLANE_KEY", "cluster-secret")
    await call_hook(HookConfig(command=["sh", "-c", f"env > {tmp_path}/env"]), WAKE)
    seen = (tmp_path / "env").read_text()
    assert "IDEMPOTENCY_KEY=k1" in seen and "cluster-secret" not in seen


async def test_a_command_that_hangs_or_is_missing_fails(tmp_path):
    hang = HookConfig(command=[sys.executable, "-Sc", "import time; time.sleep(99)"], timeout_s=0.2)
    with pytest.raises(OverlaneError, match="did not finish"):
        await asyncio.wait_for(call_hook(hang, WAKE), 30)
    with pytest.raises(OverlaneError, match="No such file"):
        await call_hook(HookConfig(command=[str(tmp_path / "absent")]), WAKE)


def test_a_hook_is_one_or_the_other():
    with pytest.raises(InputError, match="either `command` or `url`"):
        parse(HookConfig, {}, "the config")
