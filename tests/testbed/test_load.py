import json
from statistics import fmean

import pytest

from overlane.testbed.load import DAY_S, Demand, arrivals
from tests.support import declare, overlane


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
