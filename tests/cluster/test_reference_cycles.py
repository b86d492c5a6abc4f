"""What has ended is freed at once.

An object in a reference cycle waits for the garbage collector, which a large agent seldom runs in
full, and a closed channel among them holds tens of KiB of TLS state.
"""

import asyncio
import gc
from collections import Counter
from contextlib import contextmanager, suppress

import psutil
import pytest

from overlane.errors import RefusedError
from overlane.testbed.local import LocalAgent
from tests.support import (
    datagram_echo,
    declare,
    eventually,
    exchange,
    holds_nothing,
    open_lane,
)


@pytest.fixture(autouse=True)
def earlier_objects_frozen():
    """Walking all that earlier tests left would pause the agents until their links went down."""
    gc.freeze()
    yield
    gc.unfreeze()


@contextmanager
def no_cycles():
    """Fails if only the garbage collector can free some of the agent's objects from the block."""
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        yield
        gc.collect()
        kinds = Counter(map(type, gc.garbage))
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    ours = {k.__name__: n for k, n in kinds.items() if k.__module__.startswith("overlane")}
    assert not ours, f"in reference cycles: {ours}"


async def close_lanes(agent):
    for lane in await agent.api.get("/v1/lanes"):
        await agent.api.request("DELETE", f"/v1/lanes/{lane['id']}")


async def is_refused(agent, service):
    """Unlike `pytest.raises`, this keeps no traceback."""
    with suppress(RefusedError):
        await open_lane(agent, service)
        return False
    return True


async def udp_sockets():
    return len(psutil.Process().net_connections("udp"))


async def test_lanes_that_close_or_are_refused_leave_no_cycles(overlay, echo):
    overlay.emulate({"relay": {"a": 1, "b": 1}})
    await overlay.start_all({name: {"capacity": {"cpu": 1}} for name in ("relay", "a", "b")})
    await overlay.settled(strict=False)
    a = overlay["a"]
    kinds = {"tcp": exchange, "udp": datagram_echo}
    for host in overlay.agents:
        for protocol in kinds:
            await declare(
                a, f"{protocol}-{host}", protocol=protocol, run={"endpoints": {host: echo}}
            )
    await declare(a, "large", run={"endpoints": {"b": echo}}, lane={"cpu": 0.6})
    before = await udp_sockets()
    with no_cycles():
        for host in overlay.agents:
            for protocol, ask in kinds.items():
                lane = await open_lane(a, f"{protocol}-{host}")
                assert await ask(lane["address"], b"hello") == b"hello"
        # At once, so that the ingress still sees room and it is the host that refuses.
        assert sum(await asyncio.gather(*(is_refused(a, "large") for _ in range(3)))) == 2
        await close_lanes(a)
        for agent in overlay.agents.values():
            await holds_nothing(agent)
        await eventually(udp_sockets, lambda count: count <= before)


async def test_a_host_that_is_killed_leaves_no_cycles(overlay, echo, tmp_path):
    a = await overlay.start("a")
    b = overlay.agents["b"] = LocalAgent(
        tmp_path / "b", a.config | {"name": "b", "join": [a.address]}
    )
    await b.start()
    await overlay.settled(strict=False)
    await declare(a, "echo", run={"endpoints": {"b": echo}})
    with no_cycles():
        lane = await open_lane(a, "echo")
        assert await exchange(lane["address"], b"hello") == b"hello"
        await b.kill()
        assert await is_refused(a, "echo")
        await close_lanes(a)
        await holds_nothing(a)
