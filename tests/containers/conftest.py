import gc
import logging

import pytest

from tests.hosting.rig import rigged


@pytest.fixture
async def rig(tmp_path, caplog):
    async with rigged(tmp_path, ["docker"]) as rig:
        yield rig
    gc.collect()  # a task's lost exception is logged only then
    records = caplog.get_records("call") + caplog.records
    assert not [r.getMessage() for r in records if r.levelno >= logging.ERROR]
