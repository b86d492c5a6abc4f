"""A store as format 1 wrote it. Never remake the fixture: users have such files."""

import shutil
from contextlib import closing
from pathlib import Path

from overlane.state.store import Store
from overlane_protocol.keyring import Key
from tests.planner.snapshots import history_of
from tests.support import member


async def test_a_store_of_format_1_opens_whole(overlay, tmp_path):
    (tmp_path / "old").mkdir()
    shutil.copy(Path(__file__).parent / "1" / "overlane.db", tmp_path / "old")
    agent = await overlay.start("paris", key="A" * 43 + "=", data_dir=str(tmp_path / "old"))

    (voice,) = await agent.api.get("/v1/services")
    assert (voice["name"], voice["max_rtt_ms"], voice["requires"]) == (
        "voice",
        80,
        {"region": "eu"},
    )
    assert (voice["run"]["command"], voice["run"]["env"]) == (["voice", "{port}"], {"ROOMS": "5"})
    (lease,) = await agent.api.get("/v1/leases")
    assert (lease["between"], lease["capacity_mbps"]) == (["paris", "london"], 100)
    assert (await member(agent, "paris"))["draining"]
    ring = (await agent.api.get("/v1/keys"))["members"]["paris"]
    assert ring["installed"] == [Key(bytes(range(32))).id.hex(), Key(bytes(32)).id.hex()]
    assert len((await agent.api.get("/v1/plan"))["results"]["placement"]["lanes"]) == 2
    assert (await agent.api.get("/v1/plan/problems"))["placement"]["kind"] == "placement"


async def test_the_demand_of_format_1_is_read(tmp_path):
    shutil.copy(Path(__file__).parent / "1" / "overlane.db", tmp_path)
    with closing(Store(tmp_path)) as store:
        history, _ = history_of({}, store)
        await history.load()
    (hour,) = history.log.hours.values()
    assert hour.counts["echo", ()].admitted == 2


async def test_a_store_of_format_1_is_locked_with_all_that_it_holds(overlay, tmp_path):
    (tmp_path / "old").mkdir()
    shutil.copy(Path(__file__).parent / "1" / "overlane.db", tmp_path / "old")
    settings = {"data_dir": str(tmp_path / "old"), "operator_key_file": overlay.new_operator_key()}
    agent = await overlay.start("paris", key="A" * 43 + "=", **settings)
    before = [await agent.api.get(path) for path in ("/v1/services", "/v1/leases")]
    await agent.api.request("POST", "/v1/lock")
    await agent.stop()
    agent.config["key"] = None
    await agent.start()
    assert [await agent.api.get(path) for path in ("/v1/services", "/v1/leases")] == before
    assert (await member(agent, "paris"))["draining"]
