"""The demo's steps that show what an operator gets: a plan, a safe rollout, and the lock."""

import asyncio
import time
from functools import partial

from overlane.cli.demo.tour import Json, Tour, say
from overlane.cli.options import segment
from overlane.cli.output import cell, ms
from overlane.cli.plan_text import print_plan
from overlane.errors import OverlaneError
from overlane.testbed.echo import echo_service
from overlane.testbed.load import Demand, LoadCounts, offer_load
from overlane.testbed.local import until
from overlane.testbed.lock import lock_when_joined
from overlane.testbed.traffic import Echoes, chatting

LEASE_MBPS = 4  # too small on purpose: DEMAND holds 10 lanes of 1 Mb/s on average
DEMAND = Demand(services=("video",), rate_per_s=25, holding_s=0.4, swing=0, duration_s=4)
MAX_SHOPS = 3  # instances: enough to tell the canary from the rest
GUEST_RTT_MS = 10.0  # from the server that it is beside
LOCK_WITHIN_S = 60.0  # a member on a lossy link may have to be asked several times


async def resize_lease(tour: Tour) -> None:
    async def offer_demand() -> str:
        await offer_load(DEMAND, [tour.api], counts := LoadCounts())
        refused = counts.refused.total()
        return f"{refused} of {counts.admitted + refused} lanes refused ({counts.blocking:.0%})."

    tour.begin("A lease is too small, and the plan mends it")
    host, *others = await tour.neighbours()
    for peer in (host, *others):  # the others lease nothing, so that no lane takes a detour
        terms = {"capacity_mbps": LEASE_MBPS if peer == host else 0, "cost_per_mbps_hour": 0.05}
        await tour.api.request("PUT", f"/v1/leases/{segment(tour.client)}/{segment(peer)}", terms)
    needs = {"lane": {"reply_mbps": 1}, "max_blocking": 0.01}
    await tour.declare(echo_service("video", requires={"site": host}, **needs))
    await tour.close_lane(await tour.open_lane("video"))  # so that its instance is ready
    say(f"   `video` takes 1 Mb/s a lane. {tour.client} leases only {LEASE_MBPS} Mb/s, to {host}.")
    say(f"   Before: {await offer_demand()}\n")
    await tour.api.request("POST", "/v1/plan")
    print_plan(await tour.api.request("POST", "/v1/plan/apply"))
    say(f"\n   After, with the same demand: {await offer_demand()}")


async def stop_bad_rollout(tour: Tour) -> None:
    async def serving(at_least: int = 0) -> list[str]:
        instances = (await tour.api.get("/v1/services/shop"))["instances"]
        ready = sorted(node for node, each in instances.items() if each["status"] == "ready")
        return ready if len(ready) >= at_least else []

    async def errors() -> Json:
        progress = (await tour.api.get("/v1/services/shop"))["progress"]
        return dict(progress["errors"]) if progress["state"] == "failed" else {}

    tour.begin("A bad version is stopped at its canary")
    count = min(MAX_SHOPS, len(await tour.neighbours()))
    await tour.declare(service := echo_service("shop", min_instances=count))
    hosts = await until(partial(serving, count), "`shop` to start")
    say(f"   `shop` runs on {', '.join(hosts)}. Its next version has a typing error.")
    mistyped = [*service["run"]["command"][:-2], "overlane.testbed.ehco", "{port}"]
    async with chatting([tour.target(await tour.open_lane("shop"))]) as echoes:
        written_at = time.monotonic()
        await tour.declare(service | {"run": {"command": mistyped}})
        for node, why in (await until(errors, "the rollout to fail")).items():
            took_s = time.monotonic() - written_at
            say(f"   After {took_s:.1f} s it has failed on {node}:\n     {cell(why)}")
        hosts = await until(partial(serving, count), "the last good version to be ready")
    say(f"   The last good version still serves on {', '.join(hosts)}.")
    say(f"   {_meanwhile(echoes)}")


async def lock_and_revoke(tour: Tour) -> None:
    overlay = tour.overlay
    tour.begin("The overlay is locked, and a node is invited and then revoked")
    server = (await tour.neighbours())[0]
    async with chatting([tour.target(await tour.open_lane("shop"))]) as echoes:
        began_at = time.monotonic()
        locked = await lock_when_joined(tour.api, 1, LOCK_WITHIN_S)  # whoever is left
        members, took_s = [x["name"] for x in locked["members"]], time.monotonic() - began_at
        say(f"   In {took_s:.1f} s, {len(members)} nodes have certificates of their own.")
        await until(partial(_is_locked, tour, server), f"{server} to lock")
        try:
            await overlay[server].api.request("DELETE", "/v1/services/shop")
        except OverlaneError as error:
            say(f"   {server} is asked to delete `shop`, and refuses:\n     {error}")
        await _invite_and_revoke(tour, server, members)
    say(f"   {_meanwhile(echoes)}")


async def _invite_and_revoke(tour: Tour, beside: str, members: list[str]) -> None:
    guest = tour.unused_name("guest")

    async def all_show(status: str) -> bool:
        views = await asyncio.gather(*(tour.overlay[x].api.get("/v1/members") for x in members))
        return all(any((m["name"], m["status"]) == (guest, status) for m in v) for v in views)

    onward = {name: rtt + GUEST_RTT_MS for name, rtt in tour.topology.rtt_ms[beside].items()}
    await tour.invite_edge(guest, onward | {beside: GUEST_RTT_MS})
    await until(partial(all_show, "alive"), f"{guest} to join")
    say(f"   {guest} joins with a one-time invite, and no cluster key.")
    revoked_at = time.monotonic()
    await asyncio.gather(
        tour.api.request("DELETE", f"/v1/members/{segment(guest)}"),
        until(partial(all_show, "left"), f"{guest} to be dropped"),
    )
    took_s = time.monotonic() - revoked_at
    say(f"   It is revoked, and {took_s:.1f} s later all {len(members)} members have dropped it.")


async def _is_locked(tour: Tour, node: str) -> bool:
    return bool((await tour.overlay[node].api.get("/v1/lock"))["locked"])


def _meanwhile(echoes: Echoes) -> str:
    slowest = f", the slowest in {ms(max(echoes.rtts_ms))}" if echoes.rtts_ms else ""
    answered = f"{len(echoes.rtts_ms)} of {echoes.sent} echoes"
    return f"Meanwhile an open connection to `shop` got {answered}{slowest}."
