import asyncio
import resource
import sqlite3
import time
from contextlib import asynccontextmanager, closing

import pytest

from overlane.hosting.log_store import FILE_NAME, LogStore
from overlane.hosting.logs import INSTANCE_BYTES, Logs
from tests.hosting.rig import soon


@asynccontextmanager
async def stored(folder):
    store = LogStore(logs := Logs(), folder)
    await store.load()
    try:
        yield logs, store
    finally:
        await store.close()


async def restored(folder):
    async with stored(folder) as (logs, _):
        return [line.text for line in logs.tail("s", 10**6)]


def on_disk(folder):
    return b"".join(path.read_bytes() for path in folder.iterdir())


async def test_the_file_holds_what_memory_does_and_stays_within_its_size(tmp_path):
    async with stored(tmp_path) as (logs, store):
        for number in range(30):
            logs.of("s", 1).add("instance", b"%d %b\n" % (number, b"x" * 60) * 3000 + b"end")
            await store.catch_up()
            assert len(on_disk(tmp_path)) < 5 * INSTANCE_BYTES
    async with stored(tmp_path) as (again, _):
        assert again.chunks() == logs.chunks()
    assert (tmp_path / FILE_NAME).stat().st_mode & 0o777 == 0o600


async def test_lines_are_saved_unasked_and_a_deleted_service_leaves_none(tmp_path):
    async with stored(tmp_path) as (logs, store):
        assert not on_disk(tmp_path)
        saving = asyncio.create_task(store.run())
        logs.of("s", 1).add("instance", b"a private matter")
        await soon(lambda: b"private" in on_disk(tmp_path))
        logs.keep_only({})
        await soon(lambda: b"private" not in on_disk(tmp_path))
        saving.cancel()


@pytest.mark.parametrize(
    ("damage", "some_remain"),
    [
        (lambda data: b"no database" * 999, False),
        (lambda data: data[:5000], False),
        (lambda data: data.replace(b"PRIMARY KEY", b"PRIMARY \xffEY"), False),
        (lambda data: data[:-8192] + b"\xff" * 8192, True),
    ],
)
async def test_a_damaged_file_gives_what_it_can_and_is_replaced(
    tmp_path, caplog, damage, some_remain
):
    async with stored(tmp_path) as (logs, _):
        logs.of("s", 1).add("instance", b"old\n" * 30_000)
    (path := tmp_path / FILE_NAME).write_bytes(damage(path.read_bytes()))
    async with stored(tmp_path) as (logs, _):
        logs.of("s", 1).add("instance", b"new")
    assert "cannot read all the instances' logs" in caplog.text
    *old, new = await restored(tmp_path)
    assert (bool(old), new) == (some_remain, "new")


async def test_a_disk_that_refuses_is_reported_once_and_gets_everything_later(tmp_path, caplog):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    async with stored(tmp_path) as (logs, store):
        logs.of("s", 1).add("instance", b"first")
        await store.catch_up()
        logs.of("s", 1).add("instance", b"x\n" * 200_000 + b"last")
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, before[1]))
        try:
            await store._save()
            await store._save()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert caplog.text.count("cannot save the instances' logs") == 1
    async with stored(tmp_path) as (again, _):
        assert again.chunks() == logs.chunks()


async def test_a_file_of_a_newer_format_is_left_alone(tmp_path, caplog):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.execute("PRAGMA user_version = 99")
    before = on_disk(tmp_path)
    async with stored(tmp_path) as (logs, _):
        logs.of("s", 1).add("instance", b"new")
    assert "its format is 99" in caplog.text
    assert on_disk(tmp_path) == before


async def test_stamps_of_a_clock_that_was_ahead_do_not_falsify_new_ones(tmp_path, monkeypatch):
    tomorrow = time.time_ns() + 86_400 * 10**9
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: tomorrow)
        async with stored(tmp_path) as (logs, _):
            logs.of("s", 1).add("instance", b"old")
    async with stored(tmp_path) as (logs, _):
        logs.of("s", 1).add("instance", b"new")
        assert logs.tail("s", 1)[0].stamp_ns <= time.time_ns()
    assert await restored(tmp_path) == ["old", "new"]
