"""A loop is found however its clients are spread round it."""

import asyncio

import pytest

from overlane.lanes.listen.loop_detector import LoopDetector
from overlane.runtime.tasks import Tasks

LAP_S = 0.02


@pytest.mark.parametrize("clients", [2, 3, 10])
async def test_a_loop_whose_clients_are_out_of_step_is_found(clients):
    found, passed, tasks = [], [], Tasks()
    detector = LoopDetector(found.append, tasks)

    async def go_round(number):
        await asyncio.sleep(LAP_S * number / clients)
        while not found and len(passed) < 600:
            detector.note_arrival()
            if await detector.admits(lambda: False, lambda: False, lambda: b""):
                passed.append(number)
                await asyncio.sleep(LAP_S)

    await asyncio.gather(*map(go_round, range(clients)))
    await tasks.cancel()
    assert found
