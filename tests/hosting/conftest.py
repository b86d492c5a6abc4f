import logging

import pytest

from tests.hosting.rig import rigged


@pytest.fixture
async def rig(tmp_path, caplog):
    async with rigged(tmp_path / "data") as rig:
        yield rig
    assert not [r for r in caplog.get_records("call") if r.levelno >= logging.ERROR]
