"""The catalog in whole agents: batches, its limit, and the space that deletions give back."""

import asyncio
import shutil
import sqlite3
from contextlib import closing

import pytest

from overlane.api import port_checks
from overlane.errors import RefusedError
from overlane.model.catalog import Reward, Service
from overlane.planner.actions import STANDBY, idempotency_key
from overlane.state import catalog as catalog_module
from overlane.state.catalog import LiveCatalog
from overlane.state.store import FILE_NAME, Store, StoreError
from overlane_protocol import entries
from tests.release import RELEASE_1_0, python_path_of
from tests.support import declare, eventually, free_port, member

RUN = {"command": ["x"]}


@pytest.fixture
def catalogs(monkeypatch):
    """The catalog of each agent that starts in this process. They keep only two deletions."""
    loaded, load = [], LiveCatalog.load
    monkeypatch.setattr(LiveCatalog, "load", lambda *given: loaded.append(given[0]) or load(*given))
    monkeypatch.setattr(entries, "KEPT_DELETIONS", 2)
    return loaded


def services(*names):
    return {f"service/{name}": Service(name=name, run=RUN) for name in names}


async def churn(catalog, prefix, count):
    batch = services(*(f"{prefix}{number}" for number in range(count)))
    await catalog.write(batch)
    await catalog.write(dict.fromkeys(batch))


async def has(agent, *names):
    await eventually(
        lambda: agent.api.get("/v1/services"), lambda found: [x["name"] for x in found] == [*names]
    )


def rows(agent):
    with closing(sqlite3.connect(agent.folder / "data" / FILE_NAME)) as db:
        return sorted(db.execute("SELECT * FROM catalog"))


async def test_a_batch_appears_whole_and_is_published_once(overlay, catalogs):
    await overlay.start("a")
    (catalog,), published, seen = catalogs, [], set()
    catalog.changed.subscribe(lambda: published.append(len(catalog.services)))
    writing = asyncio.create_task(catalog.write(services(*(f"s{i}" for i in range(2000)))))
    while not writing.done():
        seen.add(len(catalog.services))
        await asyncio.sleep(0)
    assert (published, seen) == ([2000], {0, 2000})


async def test_a_check_sees_the_write_before_it_and_can_refuse(overlay, catalogs):
    await overlay.start("a")
    (catalog,) = catalogs

    async def only_one():
        if catalog.services:
            raise RefusedError("taken")

    writes = (catalog.write(services(name), only_one) for name in "xy")
    first, second = await asyncio.gather(*writes, return_exceptions=True)
    assert (first, str(second), list(catalog.services)) == (None, "taken", ["x"])


async def test_a_write_that_the_disk_refuses_changes_nothing(overlay, catalogs, monkeypatch):
    a = await overlay.start("a")
    await churn(catalogs[0], "s", 3)

    async def full(*_):
        raise StoreError("full")

    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(Store, "put_entries", full)
        await catalogs[0].write(services("refused"))
    assert not catalogs[0].services
    await a.stop()
    assert [key.split("/")[0] for key, *_ in rows(a)] == ["retired", "service", "service"]


async def test_only_live_names_count_toward_the_limit(overlay, catalogs, monkeypatch):
    monkeypatch.setattr(catalog_module, "MAX_ENTRIES", 3)
    a = await overlay.start("a")
    for prefix in "xyz":
        await churn(catalogs[0], prefix, 3)
    await catalogs[0].write(services("p", "q") | {"reward/p": Reward(factor=2)})
    with pytest.raises(RefusedError, match="at most 3 names"):
        await declare(a, "r", run=RUN)
    await a.api.request("DELETE", "/v1/services/p")  # and its reward
    await catalogs[0].write(services("r", "s"))


async def test_a_node_restored_from_a_backup_brings_nothing_back(overlay, catalogs, tmp_path):
    a, b = await overlay.start("a"), await overlay.start("b")
    await declare(a, "gone", run=RUN)
    await has(b, "gone")
    await b.stop()
    shutil.copytree(b.folder / "data", tmp_path / "backup")
    alone = await overlay.start("b", data_dir=str(tmp_path / "backup"), key="A" * 43 + "=")
    await declare(alone, "made-alone", run=RUN)
    await alone.stop()
    await a.api.request("DELETE", "/v1/services/gone")
    await churn(catalogs[0], "s", 50)
    await a.stop()
    assert len(rows(a)) == 3  # a marker and two deletions
    await a.start()
    b = await overlay.start("b", data_dir=str(tmp_path / "backup"))
    await has(b, "made-alone")
    await has(a, "made-alone")


async def test_release_1_0_learns_of_dropped_deletions(overlay, processes, catalogs, monkeypatch):
    a = await overlay.start("a")
    monkeypatch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
    processes.folder = processes.folder / "1.0"
    old = await processes.start("old", key=overlay.key, join=[a.address])
    await declare(a, "gone", run=RUN)
    await has(old, "gone")
    await declare(old, "theirs", run=RUN)
    await has(a, "gone", "theirs")
    await churn(catalogs[0], "while-present", 20)
    held = catalogs[0]._entries.held
    assert len(held) > 20
    await old.stop()
    await eventually(lambda: member(a, "old"), lambda found: found["status"] != "alive")
    await a.api.request("DELETE", "/v1/services/gone")
    await churn(catalogs[0], "while-away", 20)
    await eventually(lambda: asyncio.sleep(0, "service/gone" not in held))

    await old.start()
    await has(old, "theirs")
    await has(a, "theirs")
    # With the same entries the digests are equal, and nothing is sent again.
    await eventually(
        lambda: asyncio.to_thread(rows, old),
        lambda found: found == sorted(entry[:4] for entry in held.values()),
    )


async def test_a_full_catalog_can_be_edited(overlay, catalogs, monkeypatch):
    monkeypatch.setattr(catalog_module, "MAX_ENTRIES", 2)
    a, port = await overlay.start("a"), free_port()
    for idle_s in (1, 2):
        await declare(a, "p", run=RUN, listen=port, idle_s=idle_s)
    await declare(a, "q", run=RUN, listen=(other := free_port()))
    await declare(a, "q", run=RUN, listen=other, idle_s=1)
    assert catalogs[0].claims.keys() == {"p", "q"}
    with pytest.raises(RefusedError, match="at most 2 names"):
        await declare(a, "r", run=RUN)
    await a.api.request("DELETE", "/v1/services/p")
    assert catalogs[0].claims.keys() == {"q"}
    await declare(a, "r", run=RUN, listen=port)


async def test_a_second_standby_has_a_new_key_though_the_wake_was_dropped(overlay, catalogs):
    await overlay.start("a")
    (catalog,), keys = catalogs, []
    for prefix in "xyz":
        keys.append(idempotency_key({"action": "standby", "node": "b"}, catalog))
        await catalog.write({"node/b": STANDBY})
        await catalog.write({"node/b": None})
        await churn(catalog, prefix, 3)
        await eventually(lambda: asyncio.sleep(0, catalog.stamp_ms("node/b") == 0))
    assert len(set(keys)) == 3


async def test_a_write_is_checked_against_related_services_only(overlay, catalogs, monkeypatch):
    a, seen = await overlay.start("a", role="relay"), set()
    ports = range(20_000, 20_050)  # a relay opens none of them
    others = (Service(name=f"s{port}", run=RUN, listen=port) for port in ports)
    await catalogs[0].write({service.key: service for service in others})
    monkeypatch.setattr(port_checks, "process_ports", lambda service: seen.add(service.name))
    await declare(a, "new", run={"endpoints": {"a": f"127.0.0.1:{ports[7]}"}})
    assert seen == {"new", f"s{ports[7]}"}
