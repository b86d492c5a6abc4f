"""What `overlane demo` shows. Every figure is measured, by an agent or on a socket."""

import asyncio
import shlex
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from overlane.api.connection import AgentConnection
from overlane.cli.options import segment
from overlane.cli.output import ms, path_text
from overlane.cli.plan_text import print_plan
from overlane.cli.process import run_until_signal
from overlane.files.latency import read_latency
from overlane.testbed.cities import city_latencies
from overlane.testbed.echo import echo_service, round_trip_ms
from overlane.testbed.load import Demand, LoadCounts, offer_load
from overlane.testbed.local import LocalOverlay, until
from overlane.testbed.topology import Detour, Topology, choose_topology
from overlane_protocol.address import split_address

LEASE_MBPS = 4  # too small on purpose: DEMAND holds 10 lanes of 1 Mb/s on average
DEMAND = Demand(services=("video",), rate_per_s=25, holding_s=0.4, swing=0, duration_s=4)


def run_demo(latency: Path | None, nodes: int, once: bool) -> int:
    """Returns the exit status."""
    latencies = read_latency(latency) if latency else city_latencies(nodes)
    topology = choose_topology(latencies, nodes, client_may_relay=False)

    async def run(folder: Path) -> bool:
        async with LocalOverlay(folder) as overlay:
            return await run_until_signal(DemoSteps(overlay, topology).run(once))

    for warning in latencies.warnings:
        print(f"Warning: {warning}")
    with tempfile.TemporaryDirectory(prefix="overlane-demo-") as folder:
        interrupted = asyncio.run(run(Path(folder)))
    print("\nEvery agent has stopped.")
    return 130 if interrupted and once else 0


def say(text: str) -> None:
    print(text, flush=True)


class DemoSteps:
    """Drives a local overlay through the six steps of the demo, and prints what happens."""

    def __init__(self, overlay: LocalOverlay, topology: Topology) -> None:
        self._overlay = overlay
        self._topology = topology

    async def run(self, once: bool) -> None:
        await self._start_agents()
        await self._start_nearby()
        await self._meet_in_a_room()
        say("\n4. A slow link is bypassed")
        detour = self._topology.detour
        if detour is None:
            say("   Absent: in this data no relay is clearly faster than a direct link.")
            say("\n5. The relay dies\n   Absent: no lane needs a relay.")
        else:
            await self._kill_relay(detour, await self._take_detour(detour))
        await self._resize_lease()
        if not once:
            await self._stay_up()

    async def _stay_up(self) -> None:
        command = shlex.quote(sys.argv[0]) if sys.argv[0].endswith("overlane") else "overlane"
        far = self._topology.detour.host if self._topology.detour else self._topology.names[1]
        say("\nThe overlay stays up until Ctrl-C. Its web page:\n")
        say(f"  {self._api.url}/#token={self._overlay.token}")
        say("\nIn another terminal, try:\n")
        say(f"  export OVERLANE_API={self._api.url} OVERLANE_TOKEN={self._overlay.token}")
        for words in (
            "members",
            "links",
            f"route {shlex.quote(far)}",
            "connect echo",
            "rooms",
            "plan show",
        ):
            say(f"  {command} {words}")
        await asyncio.Future()

    @property
    def _api(self) -> AgentConnection:
        return self._overlay[self._topology.client].api

    async def _start_agents(self) -> None:
        topology = self._topology
        say(f"1. {len(topology.names)} agents meet, and measure the links between them")
        started_at = time.monotonic()
        self._overlay.emulate(topology.rtt_ms, topology.loss)
        configs = {name: {"role": "server", "labels": {"site": name}} for name in topology.names}
        configs[topology.client]["role"] = "edge"
        await self._overlay.start_all(configs)
        await self._overlay.settled(strict=False)
        links = await self._api.get("/v1/links")
        say(f"   {', '.join(m['name'] for m in await self._api.get('/v1/members'))}")
        rtts = [link["rtt_ms"] for link in links]
        span, took_s = f"from {ms(min(rtts))} to {ms(max(rtts))}", time.monotonic() - started_at
        say(f"   {len(links) // 2} links, {span}, after {took_s:.1f} s")

    async def _start_nearby(self) -> None:
        say(f"\n2. A client in {self._topology.client} asks for a service that runs nowhere yet")
        lane = await self._open_lane(echo_service("echo"))
        say(f"   It starts on {lane['node']}, the nearest server.")
        say(f"   {await self._measured(lane)}")

    async def _meet_in_a_room(self) -> None:
        client, links = self._topology.client, await self._api.get("/v1/links")
        other = max((x["rtt_ms"], x["to"]) for x in links if x["from"] == client)[1]
        say(f"\n3. Two players, in {client} and {other}, ask for the same room")
        there = self._overlay[other].api
        await until(lambda: there.get("/v1/services"), f"{other} to hear of the service")
        body = {"service": "echo", "room": "final", "near": [client, other], "ttl_s": 86_400}
        lanes = await asyncio.gather(
            *(x.request("POST", "/v1/lanes", body) for x in (self._api, there))
        )
        for room in await self._api.get("/v1/rooms"):
            say(
                f"   `{room['room']}` has {room['lanes']} lanes, in one instance on {room['node']}."
            )
        for lane in lanes:
            say(f"   {await self._measured(lane)}")

    async def _take_detour(self, detour: Detour) -> dict[str, Any]:
        say(f"   `game` runs only in {detour.host}, and promises {detour.max_rtt_ms:g} ms.")
        pinned = {"requires": {"site": detour.host}, "max_rtt_ms": detour.max_rtt_ms}
        lane = await self._open_lane(echo_service("game", **pinned))
        direct_ms = (await self._api.get(f"/v1/routes/{segment(detour.host)}"))["direct_rtt_ms"]
        direct = "no link" if direct_ms is None else f"{ms(direct_ms)} by the agents' pings"
        say(f"   Direct:  {path_text([self._topology.client, detour.host])}: {direct}")
        say(f"   Relayed: {await self._measured(lane)}")
        return lane

    async def _kill_relay(self, detour: Detour, lane: dict[str, Any]) -> None:
        say("\n5. The relay dies")
        relay = next((name for name in lane["path"][1:-1] if name in detour.dispensable), None)
        if relay is None:
            say("   Absent: in this data no second path meets the SLA.")
            return
        reader, writer = await asyncio.open_connection(*split_address(lane["address"]))

        async def echo() -> None:
            writer.write(b"ping\n")
            await asyncio.wait_for(reader.readexactly(5), 30)

        async def known_dead() -> bool:
            members = await self._api.get("/v1/members")
            return any(m["name"] == relay and m["status"] == "dead" for m in members)

        with closing(writer):
            await echo()
            killed_at = time.monotonic()
            await self._overlay[relay].kill()
            say(f"   {relay} is killed outright, under an open connection.")
            try:
                await echo()
            except (OSError, EOFError):
                say("   The connection was lost.")
            else:
                say(f"   The same connection answers {time.monotonic() - killed_at:.1f} s later.")
                rerouted = await self._api.get(f"/v1/lanes/{lane['id']}")
                say(f"   Its lane was rerouted: {await self._measured(rerouted)}")
        await until(known_dead, f"{relay} to be declared dead")
        say(f"   {time.monotonic() - killed_at:.1f} s after the kill, {relay} is known to be dead.")

    async def _resize_lease(self) -> None:
        say("\n6. A lease is too small, and the plan mends it")
        client, links = self._topology.client, await self._api.get("/v1/links")
        nearest_first = sorted((x["rtt_ms"], x["to"]) for x in links if x["from"] == client)
        host, *others = (to for _, to in nearest_first)
        for peer in (host, *others):  # the others lease nothing, so that no lane takes a detour
            terms = {"capacity_mbps": LEASE_MBPS if peer == host else 0, "cost_per_mbps_hour": 0.05}
            await self._api.request("PUT", f"/v1/leases/{segment(client)}/{segment(peer)}", terms)
        needs = {"lane": {"reply_mbps": 1}, "max_blocking": 0.01}
        warm = await self._open_lane(echo_service("video", requires={"site": host}, **needs))
        await self._api.request("DELETE", f"/v1/lanes/{warm['id']}")
        say(f"   `video` takes 1 Mb/s a lane. {client} leases only {LEASE_MBPS} Mb/s, to {host}.")
        say(f"   Before: {await self._offer_demand()}\n")
        await self._api.request("POST", "/v1/plan")
        print_plan(await self._api.request("POST", "/v1/plan/apply"))
        say(f"\n   After, with the same demand: {await self._offer_demand()}")

    async def _offer_demand(self) -> str:
        await offer_load(DEMAND, [self._api], counts := LoadCounts())
        refused = counts.refused.total()
        return f"{refused} of {counts.admitted + refused} lanes refused ({counts.blocking:.0%})."

    async def _open_lane(self, service: dict[str, Any]) -> dict[str, Any]:
        await self._api.request("PUT", f"/v1/services/{service['name']}", service)
        body = {"service": service["name"], "ttl_s": 86_400}
        lane: dict[str, Any] = await self._api.request("POST", "/v1/lanes", body)
        return lane

    async def _measured(self, lane: dict[str, Any]) -> str:
        return f"{path_text(lane['path'])}: {ms(await round_trip_ms(lane['address']))} on a socket"
