"""Adding and removing operators' keys while an overlay runs."""

from pathlib import Path

import pytest

from overlane.config import read_operator_key
from overlane.errors import RefusedError
from overlane.mesh.operator_keys import OperatorKeys
from overlane_protocol.trust.signing import public_text
from tests.cluster.locked import (
    all_see,
    echoing,
    invite,
    names_of_services,
    start_invited,
    start_locked,
    status_of,
)
from tests.support import declare, eventually, member, open_lane, overlane

RUN = {"command": ["x"]}


async def add(agent, file, **query):
    key = public_text(read_operator_key(Path(file)).public)
    await agent.api.request("POST", "/v1/operators", {"key": key}, **query)


async def test_an_operators_key_is_replaced(overlay, echo):
    op = await start_locked(overlay, "b", "away")
    b, away, new = overlay["b"], overlay["away"], overlay.new_operator_key("new")
    await declare(op, "echo", run={"endpoints": {"b": echo}})
    unused = await invite(op, "unused")
    await away.stop()
    (old,) = (await op.api.get("/v1/lock"))["operators"]
    assert "itself" in (await overlane("operators", "remove", old["fingerprint"], agent=op)).err
    assert (await overlane("operators", "add", Path(new).read_text(), agent=op)).status == 2
    public = (await overlane("operators", "public", new)).out.strip()
    assert (await overlane("operators", "add", public, agent=op)).status == 0

    second = await start_invited(overlay, "c", await invite(op, "c"), operator_key_file=new)
    await all_see(overlay, "op", "b", "c")
    async with echoing((await open_lane(op, "echo"))["address"]):
        removed = await overlane("operators", "remove", old["fingerprint"], agent=second)
        assert "signed anew: service echo" in removed.out
        await eventually(lambda: op.api.get("/v1/lock"), lambda x: len(x["operators"]) == 1)
    status, error = await status_of(op, "PUT", "/v1/services/t", {"run": RUN})
    assert status == 403 and "does not trust" in error

    await away.start()
    await all_see(overlay, "op", "b", "c", "away")
    await declare(second, "t", run=RUN)
    await eventually(lambda: names_of_services(away), lambda names: names == ["echo", "t"])
    late = await start_invited(overlay, "unused", unused)
    await eventually(
        lambda: late.api.get("/v1/status"), lambda x: "not trusted" in (x["not_ready"] or "")
    )
    assert await member(b, "unused") is None


async def test_a_write_during_a_removal_is_taken_over_too(overlay, monkeypatch):
    op, new = await start_locked(overlay, "b"), overlay.new_operator_key("new")
    await add(op, new)
    second = await start_invited(overlay, "c", await invite(op, "c"), operator_key_file=new)
    await all_see(overlay, "op", "b", "c")
    agree, rounds = OperatorKeys._agree, []

    async def write_afterwards(self, **options):
        await agree(self, **options)
        rounds.append(name := f"s{len(rounds)}")
        await declare(op, name, run=RUN)
        await eventually(lambda: names_of_services(second), lambda names: name in names)

    monkeypatch.setattr(OperatorKeys, "_agree", write_afterwards)
    old = (await op.api.get("/v1/lock"))["operators"][0]["fingerprint"]
    answer = await second.api.request("DELETE", f"/v1/operators/{old}")
    assert {"service/s0", "service/s1"} <= set(answer["signed_anew"])
    await overlay["b"].stop()
    await overlay["b"].start()  # which drops at once whatever is void
    assert await names_of_services(overlay["b"]) == ["s0", "s1"]


async def test_keys_change_only_with_most_members_and_the_file_may_be_away(overlay):
    op, new = await start_locked(overlay, "b"), overlay.new_operator_key("new")
    await overlay["b"].stop()
    with pytest.raises(RefusedError, match="most members") as refusal:
        await add(op, new)
    assert refusal.value.reasons == {"b": "it is absent"}
    await add(op, new, force=True)

    await op.stop()
    Path(op.config["operator_key_file"]).unlink()
    await op.start()
    status, error = await status_of(op, "PUT", "/v1/services/s", {"run": RUN})
    assert status == 403 and "cannot read its operator's key" in error
    Path(new).rename(op.config["operator_key_file"])
    await declare(op, "s", run=RUN)
