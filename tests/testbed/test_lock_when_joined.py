import asyncio

import pytest

from overlane.errors import OverlaneError, RefusedError
from overlane.testbed.lock import lock_when_joined
from tests.support import eventually, member, overlane


async def test_it_waits_for_every_node_and_then_for_none(overlay):
    op = await overlay.start("op", operator_key_file=overlay.new_operator_key())
    b = await overlay.start("b")
    await eventually(lambda: member(op, "b"))
    with pytest.raises(OverlaneError, match="has no operator's key"):
        await lock_when_joined(b.api, 3, 600)
    with pytest.raises(RefusedError, match="only 2 of 3 nodes have joined: b, op"):
        await lock_when_joined(op.api, 3, 0)
    assert not (await op.api.get("/v1/lock"))["locked"]

    found, _ = await asyncio.gather(lock_when_joined(op.api, 3, 60), overlay.start("c"))
    assert found["locked"] and [x["name"] for x in found["members"]] == ["b", "c", "op"]

    await op.api.request("DELETE", "/v1/members/c")
    done = await overlane("testbed", "lock", "--nodes", 3, agent=op)
    assert (done.status, done.out) == (0, "The overlay is locked, and trusts b, op.\n")
    assert "only 2 of 3 nodes are certified" in done.err
