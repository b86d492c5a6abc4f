import asyncio
import random
import sqlite3
from contextlib import closing

import pytest

from overlane.state.store import FILE_NAME, FORMAT, Store, StoreError
from overlane_protocol.messages import Entry


async def test_an_older_write_never_replaces_a_newer_one(tmp_path):
    newer = Entry("service/s", 2, "a", None)
    with closing(Store(tmp_path)) as store:
        await store.put_entries([newer, Entry("service/s", 1, "b", b"old")])
        assert await store.entries() == [newer]


def test_two_agents_cannot_share_a_folder(tmp_path):
    with closing(Store(tmp_path)), pytest.raises(StoreError, match="Another agent"):
        Store(tmp_path)


def make_newer(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA user_version = {FORMAT + 1}")


@pytest.mark.parametrize(
    "spoil",
    [
        make_newer,
        lambda path: path.write_bytes(b"not a database" * 100),
        lambda path: path.write_bytes(path.read_bytes()[:4096] + b"\xff" * 16_384),
        lambda path: path.write_bytes(path.read_bytes()[:5000]),
    ],
    ids=["newer", "replaced", "overwritten", "cut short"],
)
def test_a_store_that_cannot_be_read_is_refused_and_left_as_it_is(tmp_path, spoil):
    Store(tmp_path).close()
    path = tmp_path / FILE_NAME
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(StoreError, match="It was left as it is"):
        Store(tmp_path)
    assert path.read_bytes() == before


async def test_concurrent_writes_all_succeed(tmp_path):
    with closing(Store(tmp_path)) as store:
        entries = [Entry(f"service/{number:03}", 1, "a", b"x") for number in range(100)]
        await asyncio.gather(*(store.put_entries([entry]) for entry in entries))
        await asyncio.gather(*(store.put("shelf", entry.key, 1) for entry in entries))
        assert sorted(await store.entries()) == entries
        assert len(await store.documents("shelf")) == 100


async def test_the_file_shrinks(tmp_path):
    written = [Entry(f"service/{i}", 1, "a", random.randbytes(200)) for i in range(5000)]
    with closing(Store(tmp_path)) as store:
        await store.put_entries(written)
        assert store.path.stat().st_size > 1_000_000
        await store.put_entries([], [entry.key for entry in written[1:]])
        assert store.path.stat().st_size < 50_000
        assert await store.entries() == written[:1]
