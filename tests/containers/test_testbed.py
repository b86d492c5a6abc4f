"""The compose testbed on a real engine. Run with -s to see what was measured."""

import asyncio
import os
import time
from collections import Counter
from contextlib import closing, suppress

import pytest

from overlane.errors import RefusedError
from overlane.solvers.runner import KINDS
from tests.containers.project import (
    PATIENCE_S,
    inspect,
    members_become,
    run,
    wait_for,
)
from tests.monitoring.test_prometheus import ONLY_IN_TROUBLE, panel_queries
from tests.support import connect, datagram_echo

pytestmark = pytest.mark.timeout(1200)

EVERY_SERVICE_IS_USED = "count(sum by (service) (overlane_lanes_opened_total) > 0) == 5"


@pytest.fixture(scope="module")
def testbed(clone):
    try:
        started_at = time.monotonic()
        clone.run("make", "up", f"ARGS={' '.join(clone.without_grafana())}")
        print(f"\n`make up` took {time.monotonic() - started_at:.0f} s, with the image built")
        yield clone
        logs = clone.compose("logs")
        assert "Traceback" not in logs, logs[logs.find("Traceback") :][:3000]
    finally:
        clone.run("make", "down")


async def test_traffic_takes_a_relay_and_outlives_it(testbed):
    nodes = [path.stem for path in (testbed.folder / "docker/world/nodes").iterdir()]
    game = testbed.compose("port", "lisbon", 9001)
    async with testbed.agent("lisbon") as lisbon:
        await members_become(lisbon, "alive", nodes)
        assert "stockholm" in testbed.compose("exec", "-T", "london", "overlane", "members")
        await testbed.prometheus_finds("sum(up)", lambda found: found == {"": len(nodes)})

        async def game_lane():
            """A connection of ours, and its lane. Only ours came in by the `listen` port."""
            reader, writer = await connect(game)
            with suppress(OSError, EOFError):
                writer.write(b"hello")
                await reader.readexactly(5)
                lanes = await lisbon.get("/v1/lanes")
                return reader, writer, [x for x in lanes if x["address"].endswith(":9001")][-1]
            writer.close()
            return None

        reader, writer, lane = await wait_for(game_lane)

        async def echo_ms(size):
            data, sent_at = os.urandom(size), time.perf_counter()
            writer.write(data)
            assert await asyncio.wait_for(reader.readexactly(size), PATIENCE_S) == data
            return (time.perf_counter() - sent_at) * 1000

        async def path_now():
            return (await lisbon.get(f"/v1/lanes/{lane['id']}"))["path"]

        with closing(writer):
            direct_ms = (await lisbon.get("/v1/routes/stockholm"))["direct_rtt_ms"]
            relayed_ms = min([await echo_ms(5) for _ in range(20)])
            print(f"By {await path_now()}: {relayed_ms:.0f} ms; direct: {direct_ms:.0f} ms")
            assert relayed_ms < direct_ms
            await echo_ms(1_000_000)
            await testbed.prometheus_finds("sum(overlane_relayed_bytes_total) > 2e6")

            _, relay, *_, host = await path_now()
            assert host == "stockholm"
            testbed.compose("kill", relay)
            killed_at = time.monotonic()
            await echo_ms(1000)
            seconds, path = time.monotonic() - killed_at, await path_now()
            print(f"{relay} is killed; {seconds:.1f} s later the same connection runs by {path}")
            assert relay not in path
            await echo_ms(1_000_000)

        await members_become(lisbon, "dead", [relay])
        await testbed.prometheus_finds("up == 0", lambda found: list(found) == [relay])
        await testbed.prometheus_finds('overlane_members{node="lisbon",status="dead"} == 1')
        await testbed.prometheus_finds(f'overlane_relayed_bytes_total{{node="{path[1]}"}} > 2e6')

        testbed.compose("start", relay)
        await members_become(lisbon, "alive", nodes)
        await testbed.prometheus_finds(f'min(overlane_members{{status="alive"}}) == {len(nodes)}')
        await testbed.prometheus_finds("sum(up)", lambda found: found == {"": len(nodes)})


async def test_the_demand_uses_every_feature_and_fills_the_dashboards(testbed):
    await testbed.prometheus_finds(EVERY_SERVICE_IS_USED)
    voice = testbed.compose("port", "--protocol=udp", "lisbon", 9003)
    assert await datagram_echo(voice, b"hello") == b"hello"
    await testbed.prometheus_finds('sum(overlane_lanes_dual{service="voice"}) > 0')
    async with testbed.agent("lisbon") as lisbon:
        await wait_for(
            lambda: lisbon.get("/v1/rooms"), lambda rooms: any(x["ingresses"][1:] for x in rooms)
        )
    panels = [query for query, _ in panel_queries() if not ONLY_IN_TROUBLE.search(query)]

    async def empty_panels():
        await asyncio.sleep(1)
        return [query for query in panels if not await testbed.query(query)]

    await wait_for(empty_panels, lambda empty: not empty)
    print(f"{len(panels)} queries of the dashboards have data")
    print(testbed.compose("exec", "-T", "lisbon", "overlane", "leases"))
    print(testbed.compose("logs", "--tail=1", "load", "load-edge", "load-rooms"))
    print(run("docker", "stats", "--no-stream", "--format={{.Name}} {{.MemUsage}}"))


def test_ports_are_published_on_loopback_only(testbed):
    for id in testbed.compose("ps", "-q").split():
        published = inspect(id)["NetworkSettings"]["Ports"].values()
        assert {x["HostIp"] for each in published for x in each or ()} <= {"127.0.0.1"}


async def test_a_plan_of_every_kind_is_solved_and_applied_with_no_privileges(testbed):
    """It comes last, as it may put a relay on standby."""
    await testbed.prometheus_finds(EVERY_SERVICE_IS_USED)

    async def applied():
        async with testbed.agent("lisbon") as agent:
            plan = await agent.request("POST", "/v1/plan")
            with suppress(RefusedError):  # the period's plan has replaced it
                return await agent.request("POST", "/v1/plan/apply", {"id": plan["id"]})

    plan = await wait_for(applied)
    statuses = {kind: result["status"] for kind, result in plan["results"].items()}
    done = Counter(x["action"] for x in plan["actions"] if x["status"] == "done")
    print(f"{plan['planner']} solved {statuses}, and carried out {dict(done)}")
    assert statuses.keys() == set(KINDS), plan["skipped"]
    assert set(statuses.values()) <= {"optimal", "feasible"}, plan["results"]
    assert done and not [x for x in plan["actions"] if x["status"] == "failed"]
    planner = inspect(testbed.compose("ps", "-q", plan["planner"]))
    assert planner["Config"]["User"] == "10001:10001"
    assert planner["HostConfig"]["ReadonlyRootfs"] and planner["HostConfig"]["CapDrop"] == ["ALL"]
