"""A write whose client goes away while it is being stored takes effect everywhere."""

import asyncio
import json
import threading

from overlane.planner.actions import action
from overlane.planner.executor import ActionExecutor
from overlane.planner.launcher import NO_PROBLEMS, Worker
from overlane.state.store import Store
from overlane_protocol.keyring import Key
from tests.support import connect, declare, eventually

RUN = {"command": ["x"]}
KEY = {"step": "install", "key": Key(bytes(32)).reveal()}
WRITES = (
    ("DELETE", "/v1/services/old", {}),
    ("PUT", "/v1/services/new", {"run": RUN}),
    ("POST", "/v1/catalog", {"services": [{"name": "applied", "run": RUN}]}),
    ("PUT", "/v1/leases/a/b", {}),
    ("DELETE", "/v1/leases/a/b", {}),
    ("POST", "/v1/members/b/drain", {}),
    ("DELETE", "/v1/members/b/drain", {}),
    ("POST", "/v1/keys", KEY),
)


async def abandon(agent, method, path, body, under_way):
    reader, writer = await connect(agent.api.url.removeprefix("http://"))
    text, token = json.dumps(body), agent.config["token"]
    head = f"Host: a\r\nAuthorization: Bearer {token}\r\nContent-Length: {len(text)}"
    writer.write(f"{method} {path} HTTP/1.1\r\n{head}\r\n\r\n{text}".encode())
    await under_way.wait()
    writer.write_eof()
    assert await reader.read() == b""  # the agent has seen the client go
    writer.close()


async def state_at(agent):
    return (
        [service["name"] for service in await agent.api.get("/v1/services")],
        [lease["between"] for lease in await agent.api.get("/v1/leases")],
        [member["name"] for member in await agent.api.get("/v1/members") if member["draining"]],
        (await agent.api.get("/v1/keys"))["members"][agent.name],
    )


async def test_memory_disk_and_gossip_agree(overlay, monkeypatch):
    await overlay.start_all({"a": {}, "b": {}})
    await overlay.settled(strict=False)
    a, b = overlay["a"], overlay["b"]
    await declare(a, "old", run=RUN)
    storing, resume = asyncio.Event(), asyncio.Event()

    def slowly(write):
        async def stored_but_not_yet_reported(store, *arguments):
            await write(store, *arguments)
            if write.__name__ == "put_entries" or "keyring" in arguments:
                storing.set()
                await resume.wait()

        return stored_but_not_yet_reported

    for method, path, body in WRITES:
        before = await state_at(a)
        await eventually(lambda: state_at(b), before.__eq__)
        with monkeypatch.context() as patch:
            for write in (Store.put_entries, Store.put):
                patch.setattr(Store, write.__name__, slowly(write))
            storing.clear()
            resume.clear()
            await abandon(a, method, path, body, storing)
            resume.set()
        await eventually(lambda: state_at(a), before.__ne__, within_s=10)

    after = await state_at(a)
    assert (after[:3], len(after[3]["installed"])) == ((["applied", "new"], [], []), 2)
    await eventually(lambda: state_at(b), after.__eq__)
    await asyncio.gather(a.stop(), b.stop())
    await a.start()
    assert await state_at(a) == after


async def test_a_plan_whose_hook_has_been_called_is_carried_out(overlay, monkeypatch):
    called, resume = asyncio.Event(), asyncio.Event()

    async def hook(executor, action):
        called.set()
        await resume.wait()

    async def worker(*_, **__):
        terms = {"between": ["a", "b"], "from_mbps": 3, "to_mbps": 9}
        return {
            "results": {},
            "skipped": {},
            "actions": [action("resize-lease", "full", "", **terms)],
        }, NO_PROBLEMS

    monkeypatch.setattr(ActionExecutor, "_call_hook", hook)
    monkeypatch.setattr(Worker, "run", worker)
    a = await overlay.start("a")
    await a.api.request("PUT", "/v1/leases/a/b", {"capacity_mbps": 3})
    await a.api.request("POST", "/v1/plan")
    await abandon(a, "POST", "/v1/plan/apply", {}, called)
    resume.set()
    await eventually(lambda: a.api.get("/v1/plan"), lambda x: x["actions"][0]["status"] == "done")
    await a.stop()
    await a.start()
    assert (await a.api.get("/v1/leases/a/b"))["capacity_mbps"] == 9
    assert (await a.api.get("/v1/plan"))["actions"][0]["status"] == "done"


async def test_a_cancelled_write_that_is_still_queued_is_stored(tmp_path):
    store, resume = Store(tmp_path), threading.Event()
    busy = asyncio.create_task(store._run(resume.wait))
    queued = asyncio.create_task(store.put("plan", "parcel", 1))
    await asyncio.sleep(0)
    queued.cancel()
    await asyncio.wait([queued])
    resume.set()
    await busy
    assert await store.documents("plan") == {"parcel": 1}
    store.close()
