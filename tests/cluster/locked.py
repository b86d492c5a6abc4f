"""What tests of locked overlays share."""

import asyncio
import os
from contextlib import asynccontextmanager

import aiohttp

from tests.support import connect, eventually


async def start_unlocked(overlay, *others, **roles):
    """Starts `op`, which has an operator's key, and the others. Returns `op`."""
    settings = {"op": {"operator_key_file": overlay.new_operator_key()}}
    settings |= {name: {} for name in others} | {n: {"role": role} for n, role in roles.items()}
    await overlay.start_all(settings)
    await overlay.settled(strict=False)
    return overlay["op"]


async def start_locked(overlay, *others, **roles):
    op = await start_unlocked(overlay, *others, **roles)
    await op.api.request("POST", "/v1/lock")
    return op


async def invite(op, name, **terms):
    return (await op.api.request("POST", "/v1/invites", {"name": name, **terms}))["invite"]


async def start_invited(overlay, name, text, **settings):
    return await overlay.start(name, key=None, join=[], invite=text, **settings)


async def alive(agent):
    return {m["name"] for m in await agent.api.get("/v1/members") if m["status"] == "alive"}


async def all_see(overlay, *names):
    for name in names:
        await eventually(lambda name=name: alive(overlay[name]), lambda found: found == {*names})


async def is_locked(agent):
    return (await agent.api.get("/v1/status"))["locked"]


async def names_of_services(agent):
    return [service["name"] for service in await agent.api.get("/v1/services")]


async def status_of(agent, method, path, body=None):
    headers = {"Authorization": f"Bearer {agent.config['token']}"}
    async with aiohttp.request(method, agent.api.url + path, json=body, headers=headers) as answer:
        return answer.status, (await answer.json()).get("error")


async def last_words(agent):
    """Waits until the agent has stopped by itself, and returns its log."""

    async def stopped():
        return not agent.running

    await eventually(stopped)
    return agent.log


@asynccontextmanager
async def echoing(address):
    """Keeps one connection busy, and checks each byte that comes back, also after the block."""
    reader, writer = await connect(address)
    stop = asyncio.Event()

    async def run():
        while True:
            last = stop.is_set()
            writer.write(data := os.urandom(5000))
            assert await reader.readexactly(len(data)) == data
            if last:
                return
            await asyncio.sleep(0.01)

    task = asyncio.create_task(run())
    try:
        yield
        stop.set()
        await asyncio.wait_for(task, 30)
    finally:
        task.cancel()
        writer.close()
