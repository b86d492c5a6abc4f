"""An agent with many nodes and services. A long step fails these tests, as it does any here."""

import asyncio
from contextlib import suppress

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from overlane.errors import RefusedError
from overlane.mesh.coverage import MAX_INGRESSES
from overlane.policy.selection import rendezvous_rank
from overlane_protocol import calls
from overlane_protocol.calls.lanes import LeaseDemand
from overlane_protocol.messages import Status
from overlane_protocol.reach import Exposure, Reach
from tests.large_overlay import large_overlay
from tests.support import eventually


def service(name, echo, **terms):
    return {"name": name, "run": {"endpoints": {"me": echo}}, **terms}


async def scrape(overlay):
    async with aiohttp.ClientSession() as session, session.get(f"{overlay.api.url}/metrics") as got:
        return await got.read()


async def test_many_services_are_scraped_and_counted_in_short_steps(tmp_path, echo):
    async with large_overlay(tmp_path) as overlay:
        await overlay.add_nodes(500)
        names = [f"s{number}" for number in range(10_000)]
        await overlay.declare(service(name, echo, max_rtt_ms=50) for name in names)
        scraped = await scrape(overlay)
        assert scraped.count(b"\noverlane_lanes_refused_total{") == 6 * len(names)
        assert len(await overlay.api.get("/v1/members")) == 501
        assert len(await overlay.api.get("/v1/links")) > 20_000


async def test_a_lane_that_is_refused_as_slow_has_the_link_to_a_hidden_host_tried(tmp_path):
    async with large_overlay(tmp_path) as overlay:
        await overlay.add_nodes(60)
        for name in "n0", "n1":
            overlay.publish(name, "links", {"me": [90_000, 0]})
        overlay.publish("n1", "reach", Reach("192.168.1.2:7600", Exposure.NAT))
        endpoints = dict.fromkeys(("n0", "n1"), "127.0.0.1:1")
        await overlay.declare([{"name": "s", "run": {"endpoints": endpoints}, "max_rtt_ms": 5}])
        overlay.mesh.gossip.pinger.track = (tracked := []).append
        with suppress(RefusedError):
            await overlay.lanes.ingress.open("s", 30, frozenset())
        assert tracked == ["n1"]


async def test_any_name_survives_as_a_label(tmp_path, echo):
    async with large_overlay(tmp_path) as overlay:
        await overlay.add_nodes(1)
        overlay.set_status(name := 'ü "{0}" \\n', Status.ALIVE)
        overlay.publish(name, "links", {"me": [5000, 0]})
        families = text_string_to_metric_families((await scrape(overlay)).decode())
        (rtts,) = (family for family in families if family.name == "overlane_link_rtt_seconds")
        assert {x.labels["peer"]: x.value for x in rtts.samples}[name] == 0.005


async def test_a_node_takes_its_turn_when_those_ahead_cannot_start_an_instance(tmp_path, echo):
    async with large_overlay(tmp_path) as overlay:
        await overlay.add_nodes(40)
        ahead = [n for n in overlay.names if rendezvous_rank("s", n) < rendezvous_rank("s", "me")]
        run = {"endpoints": dict.fromkeys(["me", *overlay.names], echo)}
        terms = {"min_instances": 2, "instance": {"memory_mib": 1}}
        running = overlay.hosting.instances.running

        async def has_started(marker):
            """Once a later shortage has been met, an earlier one would have been too."""
            await overlay.declare([service(marker, echo, min_instances=1)])
            await eventually(lambda: asyncio.sleep(0, marker in running))
            return "s" in running

        await overlay.declare([{"name": "s", "run": run, **terms}])
        first, second, _, *rest = ahead
        for name in rest:
            overlay.publish(name, "usage", {"reserved": [0, 8192, 0, 0]})
        overlay.set_status(first, Status.DEAD)
        assert not await has_started("one")
        overlay.publish(second, "usage", {"instances": {"s": {"status": "failed"}}})
        assert await has_started("two")


async def test_counters_do_not_outlive_their_services_and_leases(tmp_path, echo):
    async with large_overlay(tmp_path) as overlay:
        ingress, leases = overlay.lanes.ingress, overlay.hosting.leases
        names = [f"s{number}" for number in range(20)]
        declared = [service(name, echo, max_rtt_ms=50, lane={"cpu": 1e-3}) for name in names]
        declared.append(service("refused", echo, requires={"gpu": "yes"}))
        await overlay.declare(declared, [{"between": ["me", "peer"], "capacity_mbps": 1}])
        for each in declared:
            with suppress(RefusedError):
                await ingress.open(each["name"], 60, frozenset())
        demand = (LeaseDemand("peer", "s0", True, True, 1.0, 1),)
        await overlay.mesh.rpc.call("me", calls.REPORT_LEASE_DEMAND, demand)
        tables = (
            ingress.opened,
            ingress.refused,
            overlay.lanes.sla.times,
            leases.offers,
            leases.revenue,
        )

        async def sizes():
            return [len(table) for table in tables]

        await eventually(sizes, all)
        await overlay.delete(["lease/me/peer", *(f"service/{each['name']}" for each in declared)])
        await eventually(sizes, lambda now: not any(now))


async def test_hosts_are_ranked_for_all_ingresses_in_short_steps(tmp_path):
    async with large_overlay(tmp_path) as overlay:
        await overlay.add_nodes(500)
        for name in overlay.names:  # every ingress is 1 ms from n7, and further from the others
            overlay.publish(name, "links", {"n7": [1000, 0]} if name != "n7" else {"me": [1000, 0]})
        await overlay.declare([{"name": "s", "run": {"command": ["true"]}, "max_rtt_ms": 2.5}])
        ranks = await overlay.hosting.coverage.rank(overlay.catalog.services["s"], overlay.names)
        assert min(ranks, key=ranks.get) == "n7" and ranks["n7"] == (-MAX_INGRESSES, 1)
