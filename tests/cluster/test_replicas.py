import asyncio
import sys

import pytest

from overlane.errors import RefusedError
from overlane.hosting.load_monitor import Sample, why_exhausted
from overlane.testbed.echo import echo_service
from tests.support import connect, declare, eventually, member, open_lane


async def hosts(agent, count):
    found = await eventually(
        lambda: agent.api.get("/v1/services/s"),
        lambda s: [x["status"] for x in s["instances"].values()] == ["ready"] * count,
    )
    return set(found["instances"])


async def test_min_instances_run_with_no_lanes_and_are_replaced(overlay, echo):
    await overlay.start_all({name: {} for name in "abc"})
    await overlay.settled()
    run = {"endpoints": dict.fromkeys("abc", echo)}
    await declare(overlay["a"], "s", run=run, min_instances=2, idle_s=0)
    gone, stays = sorted(await hosts(overlay["a"], 2))
    await overlay[gone].stop()
    await eventually(lambda: hosts(overlay[stays], 2), lambda now: now == set("abc") - {gone})


async def test_racing_ingresses_start_no_more_than_max_instances(overlay, echo):
    await overlay.start_all({name: {} for name in "abc"})
    await overlay.settled()
    await declare(overlay["a"], "s", run={"endpoints": dict.fromkeys("abc", echo)}, max_instances=1)
    for name in "bc":
        await eventually(lambda name=name: overlay[name].api.get("/v1/services"))
    lanes = await asyncio.gather(*(open_lane(overlay[name], "s") for name in "abc"))
    assert len({lane["node"] for lane in lanes}) == 1


async def test_a_node_whose_instances_fill_its_memory_takes_no_new_lanes(processes):
    agent = await processes.start("solo", capacity={"memory_mib": 100})
    hog = "import runpy; hog = b'x' * (120 << 20); runpy.run_module('overlane.testbed.echo', run_name='__main__')"  # noqa: E501
    await declare(
        agent,
        **echo_service(
            "s", run={"command": [sys.executable, "-c", hog, "{port}"]}, min_instances=1
        ),
    )
    await eventually(lambda: member(agent, "solo"), lambda m: m["exhausted"])
    with pytest.raises(RefusedError) as refusal:
        await open_lane(agent, "s")
    assert refusal.value.reasons["solo"].startswith("its memory is exhausted")


def test_a_busy_machine_is_exhausted_only_if_it_starves_the_agent_or_fills_the_capacity():
    assert why_exhausted(Sample(cpu_share=1, lag_s=0.01)) is None
    assert "cpu" in why_exhausted(Sample(cpu_share=1, lag_s=0.2))
    assert "cpu" in why_exhausted(Sample(cpu_share=0.3, instances_cpu_share=1))


async def test_a_host_that_no_longer_fits_does_not_count_towards_max_instances(overlay, echo):
    await overlay.start_all({name: {"labels": {"zone": name}} for name in "ab"})
    await overlay.settled(strict=False)
    agent, terms = overlay["a"], {"run": {"endpoints": dict.fromkeys("ab", echo)}}
    await declare(agent, "s", **terms, max_instances=1, requires={"zone": "a"})
    lane = await open_lane(agent, "s", ttl_s=600)
    reader, writer = await connect(lane["address"])  # it keeps the old instance running
    writer.write(b"1")
    assert await reader.read(1) == b"1"

    await declare(agent, "s", **terms, max_instances=1, requires={"zone": "b"})
    assert (await open_lane(agent, "s"))["node"] == "b"
    await eventually(lambda: agent.api.get(f"/v1/lanes/{lane['id']}"), lambda x: x["node"] == "b")
    writer.write(b"2")
    assert await reader.read(1) == b"2"
    writer.close()
