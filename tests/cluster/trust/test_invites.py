"""Inviting nodes to a locked overlay, and revoking them."""

import json
import shutil
import time

import pytest

from overlane.errors import InputError, NotFoundError, OverlaneError, RefusedError
from overlane_protocol.trust.certificates import Invite
from tests.cluster.locked import alive, all_see, invite, last_words, start_invited, start_locked
from tests.support import (
    declare,
    eventually,
    exchange,
    member,
    open_lane,
    overlane,
    spawn_overlane,
)

FREE_PORTS = "--bind", "127.0.0.1:0", "--api", "127.0.0.1:0"


async def test_one_string_admits_one_node_while_the_operator_is_away(overlay, tmp_path):
    op = await start_locked(overlay, "b")
    b, text = overlay["b"], (await overlane("invite", "münchen", "--role", "edge", agent=op)).out
    assert len(text.split()) == 1
    await op.stop()

    async def run(*words):
        process = await spawn_overlane("agent", *FREE_PORTS, *words, cwd=tmp_path)
        try:
            found = await eventually(
                lambda: member(b, "münchen"),
                lambda m: m and m["status"] == "alive" and m["version"],
            )
            assert found["role"] == "edge"
        finally:
            process.terminate()
            log = (await process.communicate())[1].decode()
        assert text.strip() not in log and json.loads(log.splitlines()[0])["agent"] == "münchen"
        await eventually(lambda: member(b, "münchen"), lambda m: m["status"] == "left")

    await run("--invite", text.strip())
    second = await overlane("agent", *FREE_PORTS, "--invite", text, "--data-dir", tmp_path / "2")
    assert second.status == 1 and "another node has used its invite" in second.err
    await run("--invite", text.strip())
    await run("--join", b.address)
    wrong = await overlane("agent", *FREE_PORTS, "--role", "server", cwd=tmp_path)
    assert wrong.status == 2 and "certificate is for 'edge', not 'server'" in wrong.err


async def test_an_invite_may_go_before_a_member_has_answered(overlay):
    op = await start_locked(overlay, "b")
    text = await invite(op, "new")
    await op.stop()
    await overlay["b"].stop()
    new = await start_invited(overlay, "new", text)
    assert "invite" in (await new.api.get("/v1/status"))["not_ready"]
    await new.stop()
    await op.start()
    new.config |= {"invite": None, "join": [op.address]}
    await new.start()
    await all_see(overlay, "op", "new")


async def test_a_bad_invite_names_its_fault(overlay):
    op = await start_locked(overlay)
    good, expired = await invite(op, "b", role="edge"), await invite(op, "c", ttl_s=0.001)
    for text, settings, message in [
        (good[:-9], {}, "invite: it is cut short or altered"),
        (overlay.key, {}, "as `overlane invite` prints"),
        (good, {"role": "server"}, "invite is for 'edge', not 'server'"),
        (expired, {}, "invite is for 'c', not 'b'"),
    ]:
        with pytest.raises(OverlaneError, match=message) as error:
            await start_invited(overlay, "b", text, **settings)
        assert text not in str(error.value)
    assert "invite has expired" in await last_words(await start_invited(overlay, "c", expired))
    assert await alive(op) == {"op"}


async def test_a_revoked_node_is_cut_off_and_stays_out_until_invited_again(processes, echo):
    overlay = processes
    overlay.emulate({"op": {"near": 4, "far": 30}, "near": {"far": 30}})
    op = await start_locked(overlay, "near", "far")
    near, far = overlay["near"], overlay["far"]
    await declare(op, "echo", run={"endpoints": {"near": echo, "far": echo}})
    lane = await open_lane(op, "echo", ttl_s=600)
    assert lane["node"] == "near"
    unused = await invite(op, "near")

    assert (await overlane("revoke", "near", agent=op)).out == "near is revoked.\n"
    await all_see(overlay, "op", "far")
    await eventually(lambda: op.api.get(f"/v1/lanes/{lane['id']}"), lambda x: x["node"] == "far")
    assert await exchange(lane["address"], b"hello") == b"hello"
    assert "an operator has revoked it" in await last_words(near)
    with pytest.raises(OverlaneError, match="revoked"):
        await near.start()

    await far.stop()
    await far.start()
    await op.stop()
    thief = await start_invited(overlay, "near", unused)
    thief.config["join"] = [far.address]
    await thief.stop()
    await thief.start()
    assert "revoked" in await last_words(thief)

    op.config["join"] = [far.address]
    await op.start()
    await all_see(overlay, "op", "far")
    stolen = (near.folder / "data" / "identity").read_text()
    near.config["invite"], overlay.agents["near"] = await invite(op, "near"), near
    await near.start()
    await all_see(overlay, "op", "far", "near")
    assert json.loads(stolen)["key"] not in (near.folder / "data" / "identity").read_text()


async def test_a_node_that_never_heard_of_its_revocation_gets_a_new_key(overlay, tmp_path):
    op = await start_locked(overlay, "b", "away")
    b = overlay["b"]
    for agent in b, overlay["away"]:
        await agent.stop()
    shutil.copytree(b.folder / "data", tmp_path / "stolen")
    assert "already" in (await overlane("invite", "b", agent=op)).err
    revoked = await overlane("revoke", "b", agent=op)
    assert revoked.status == 0 and "not yet known to have heard: away." in revoked.err
    b.config["invite"] = await invite(op, "b")
    await b.start()
    await all_see(overlay, "op", "b")
    await b.stop()
    thief = await overlay.start("b", data_dir=str(tmp_path / "stolen"))
    assert "another node has the certificate" in await last_words(thief)


async def test_a_refused_invite_costs_a_node_nothing(overlay):
    op = await start_locked(overlay, "b")
    other = await overlay.start("other", key="A" * 43 + "=", join=[])
    await declare(other, "precious", run={"command": ["x"]})
    for agent in other, overlay["b"]:
        await agent.stop()
        agent.config["invite"] = await invite(op, agent.name, ttl_s=0.001)
        await agent.start()
        assert "expired" in await last_words(agent)
        agent.config["invite"] = None
        await agent.start()
    assert not (await other.api.get("/v1/status"))["locked"]
    assert [service["name"] for service in await other.api.get("/v1/services")] == ["precious"]
    await all_see(overlay, "op", "b")


async def test_only_what_exists_can_be_revoked(overlay):
    op = await start_locked(overlay)
    text = await invite(op, "paris")
    assert time.time() + 3500 < Invite.parse(text).terms.expires_ms / 1000 < time.time() + 3601
    with pytest.raises(InputError, match="URL"):
        await invite(op, "..")
    with pytest.raises(NotFoundError):
        await op.api.request("DELETE", "/v1/members/pariss")
    with pytest.raises(RefusedError, match="itself"):
        await op.api.request("DELETE", "/v1/members/op")
    assert await op.api.request("DELETE", "/v1/members/paris") == {
        "revoked": "paris",
        "unconfirmed": [],
    }
    assert "revoked" in await last_words(await start_invited(overlay, "paris", text))
