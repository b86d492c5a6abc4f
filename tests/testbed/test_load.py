import json
from statistics import fmean

import pytest

from overlane.testbed.load import DAY_S, Demand, arrivals
from tests.support import declare, eventually, overlane, spawn_overlane


def test_a_day_has_its_rate_its_shape_and_its_seed():
    demand = Demand(services=("s",), rate_per_s=0.2, holding_s=30, swing=0.8, duration_s=DAY_S)
    day = list(arrivals(demand))
    daytime = [arrival for arrival in day if DAY_S / 4 < arrival.at_s < DAY_S * 3 / 4]
    assert len(day) == pytest.approx(0.2 * DAY_S, rel=0.03)
    assert len(daytime) / len(day) == pytest.approx(0.5 + 0.8 / 3.1416, abs=0.02)
    assert fmean(arrival.holding_s for arrival in day) == pytest.approx(30, rel=0.03)
    assert day == list(arrivals(demand)) != list(arrivals(demand.model_copy(update={"seed": 1})))


async def test_the_command_counts_refusals_and_closes_its_lanes(overlay, echo):
    agent = await overlay.start("solo", capacity={"cpu": 3})
    await declare(agent, "s", run={"endpoints": {"solo": echo}}, lane={"cpu": 1})
    flags = ("--holding-s", 1e9, "--duration-s", 40, "--speed", 20, "--traffic", "--json")
    tally = json.loads((await overlane("load", *flags, agent=agent)).out)
    assert tally["admitted"] == 3
    assert tally["refused"] == {"capacity": tally["offered"] - 3}
    assert await agent.api.get("/v1/lanes") == []


async def test_arrivals_in_a_row_share_a_room_across_ingresses(overlay, echo):
    await overlay.start_all({"a": {}, "b": {}})
    await overlay.settled(strict=False)
    a, b = overlay["a"], overlay["b"]
    await declare(a, "s", run={"endpoints": {"a": echo, "b": echo}})
    await eventually(lambda: b.api.get("/v1/services"))
    flags = ("--holding-s", 1e9, "--rate-per-s", 20, "--room-size", 5, "--also", b.api.url)
    load = await spawn_overlane("load", *flags, agent=a)
    try:
        rooms = await eventually(
            lambda: a.api.get("/v1/rooms"), lambda rooms: [x["lanes"] for x in rooms[:2]] == [5, 5]
        )
    finally:
        load.terminate()
        await load.communicate()
    assert max(x["lanes"] for x in rooms) == 5
    assert ["a", "b"] in [sorted(x["ingresses"]) for x in rooms]
