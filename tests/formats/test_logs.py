"""Instances' logs as format 1 of their file holds them. Never remake the fixture."""

import shutil
from pathlib import Path

from tests.hosting.test_log_store import stored


async def test_logs_of_format_1_come_back_whole(tmp_path):
    shutil.copy(Path(__file__).parent / "6" / "logs.db", tmp_path)
    async with stored(tmp_path) as (logs, _):
        assert logs.tail("match", 10) == [
            (1_700_000_000_000_000_000, "instance", "één", 1),
            (1_700_000_000_000_000_000, "instance", "two", 1),
            (1_700_000_001_000_000_000, "agent", "starting for the room red", 2),
        ]
        assert [line.text for line in logs.tail("web", 10)] == ["\ufffd"]
