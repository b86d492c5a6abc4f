"""The demo's steps that show what clients get: placement, a room, a detour and its repair."""

import asyncio
import time
from contextlib import closing
from typing import Any

from overlane.cli.demo.tour import Json, Tour, say
from overlane.cli.options import segment
from overlane.cli.output import ms, path_text
from overlane.testbed.echo import echo_service
from overlane.testbed.local import until


async def start_agents(tour: Tour) -> None:
    overlay, topology = tour.overlay, tour.topology
    tour.begin(f"{len(topology.names)} agents meet, and measure the links between them")
    started_at = time.monotonic()
    overlay.emulate(topology.rtt_ms, topology.loss)
    configs: dict[str, dict[str, Any]] = {
        name: {"role": "server", "labels": {"site": name}} for name in topology.names
    }
    configs[tour.client] |= {"role": "edge", "operator_key_file": overlay.new_operator_key()}
    await overlay.start_all(configs)
    await overlay.settled(strict=False)
    links = await tour.api.get("/v1/links")
    say(f"   {', '.join(m['name'] for m in await tour.api.get('/v1/members'))}")
    rtts = [link["rtt_ms"] for link in links]
    span, took_s = f"from {ms(min(rtts))} to {ms(max(rtts))}", time.monotonic() - started_at
    say(f"   {len(links) // 2} links, {span}, after {took_s:.1f} s")


async def start_nearby(tour: Tour) -> None:
    tour.begin(f"A client in {tour.client} asks for a service that runs nowhere yet")
    await tour.declare(echo_service("echo"))
    lane = await tour.open_lane("echo")
    say(f"   It starts on {lane['node']}, the nearest server.")
    say(f"   {await tour.measured(lane)}")


async def meet_in_a_room(tour: Tour) -> None:
    players = [tour.client, (await tour.neighbours())[-1]]
    tour.begin(f"Two players, in {' and '.join(players)}, ask for the same room")
    lanes = await asyncio.gather(
        *(tour.open_lane("echo", ingress, room="final", near=players) for ingress in players)
    )
    for room in await tour.api.get("/v1/rooms"):
        say(f"   `{room['room']}` has {room['lanes']} lanes, in one instance on {room['node']}.")
    for lane in lanes:
        say(f"   {await tour.measured(lane)}")


async def take_detour(tour: Tour) -> Json | None:
    """Returns the lane that goes through a relay, if the data has a use for one."""
    tour.begin("A slow link is bypassed")
    if (detour := tour.topology.detour) is None:
        say("   Absent: in this data no relay is clearly faster than a direct link.")
        return None
    say(f"   `game` runs only in {detour.host}, and promises {detour.max_rtt_ms:g} ms.")
    pinned = {"requires": {"site": detour.host}, "max_rtt_ms": detour.max_rtt_ms}
    await tour.declare(echo_service("game", **pinned))
    lane = await tour.open_lane("game")
    direct_ms = (await tour.api.get(f"/v1/routes/{segment(detour.host)}"))["direct_rtt_ms"]
    direct = "no link" if direct_ms is None else f"{ms(direct_ms)} by the agents' pings"
    say(f"   Direct:  {path_text([tour.client, detour.host])}: {direct}")
    say(f"   Relayed: {await tour.measured(lane)}")
    return lane


async def kill_relay(tour: Tour, lane: Json | None) -> None:
    tour.begin("The relay dies")
    if lane is None or (detour := tour.topology.detour) is None:
        say("   Absent: no lane needs a relay.")
        return
    relay = next((name for name in lane["path"][1:-1] if name in detour.dispensable), None)
    if relay is None:
        say("   Absent: in this data no second path meets the SLA.")
        return
    reader, writer = await tour.target(lane).connect()

    async def echo() -> None:
        writer.write(b"ping\n")
        await asyncio.wait_for(reader.readexactly(5), 30)

    async def known_dead() -> bool:
        members = await tour.api.get("/v1/members")
        return any(m["name"] == relay and m["status"] == "dead" for m in members)

    with closing(writer):
        await echo()
        killed_at = time.monotonic()
        await tour.overlay[relay].kill()
        await tour.overlay[relay].stop()  # its instances too, which would outlive a killed demo
        say(f"   {relay} is killed outright, under an open connection.")
        try:
            await echo()
        except (OSError, EOFError):
            say("   The connection was lost.")
        else:
            say(f"   The same connection answers {time.monotonic() - killed_at:.1f} s later.")
            rerouted = await tour.api.get(f"/v1/lanes/{lane['id']}")
            say(f"   Its lane was rerouted: {await tour.measured(rerouted)}")
    await until(known_dead, f"{relay} to be declared dead")
    say(f"   {time.monotonic() - killed_at:.1f} s after the kill, {relay} is known to be dead.")
