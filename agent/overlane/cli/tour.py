"""The demo's tour. Every figure in it was measured by an agent or on a socket."""

import asyncio
import shlex
import sys
import time
from typing import Any

from overlane.cli.memo import print_plan
from overlane.cli.output import ms, path_text
from overlane.connection import segment
from overlane.errors import RefusedError
from overlane.testbed.echo import echo_service, round_trip_ms
from overlane.testbed.local import LocalOverlay, until
from overlane.testbed.scenes import Detour, Scenes


def say(text: str) -> None:
    print(text, flush=True)


class Tour:
    def __init__(self, overlay: LocalOverlay, scenes: Scenes) -> None:
        self._overlay = overlay
        self._scenes = scenes

    async def run(self) -> None:
        await self._meet()
        await self._start_nearby()
        say("\n3. A slow link is bypassed")
        detour = self._scenes.detour
        if detour is None:
            say("   Absent: in this data no relay is clearly faster than a direct link.")
            say("\n4. The relay dies\n   Absent: no lane needs a relay.")
        else:
            await self._kill_relay(detour, await self._take_detour(detour))
        say("\n5. The plan")
        print_plan(await self._client.request("POST", "/v1/plan"))

    async def stay(self) -> None:
        command = shlex.quote(sys.argv[0]) if sys.argv[0].endswith("overlane") else "overlane"
        far = self._scenes.detour.host if self._scenes.detour else self._scenes.names[1]
        say("\nThe overlay stays up until Ctrl-C. In another terminal, try:\n")
        say(f"  export OVERLANE_API={self._client.url} OVERLANE_TOKEN={self._overlay.token}")
        for words in ("members", "links", f"route {shlex.quote(far)}", "connect echo", "plan show"):
            say(f"  {command} {words}")
        await asyncio.Future()

    @property
    def _client(self) -> Any:
        return self._overlay[self._scenes.client].api

    async def _meet(self) -> None:
        scenes = self._scenes
        say(f"1. {len(scenes.names)} agents meet, and measure the links between them")
        started_at = time.monotonic()
        self._overlay.emulate(scenes.rtt_ms, scenes.loss)
        await self._overlay.start_all(
            {
                name: {
                    "role": "edge" if name == scenes.client else "server",
                    "labels": {"site": name},
                }
                for name in scenes.names
            }
        )
        await self._overlay.settled(strict=False)
        links = await self._client.get("/v1/links")
        say(f"   {', '.join(m['name'] for m in await self._client.get('/v1/members'))}")
        rtts = [link["rtt_ms"] for link in links]
        say(
            f"   {len(links) // 2} links, from {ms(min(rtts))} to {ms(max(rtts))}, "
            f"after {time.monotonic() - started_at:.1f} s"
        )

    async def _start_nearby(self) -> None:
        say(f"\n2. A client in {self._scenes.client} asks for a service that runs nowhere yet")
        lane = await self._open(echo_service("echo"))
        say(f"   It starts on {lane['node']}, the nearest server.")
        say(f"   {await self._measured(lane)}")

    async def _take_detour(self, detour: Detour) -> dict[str, Any]:
        say(f"   `game` runs only in {detour.host}, and promises {detour.max_rtt_ms:g} ms.")
        pinned = {"requires": {"site": detour.host}, "max_rtt_ms": detour.max_rtt_ms}
        lane = await self._open(echo_service("game", **pinned))
        direct_ms = (await self._client.get(f"/v1/routes/{segment(detour.host)}"))["direct_rtt_ms"]
        direct = "no link" if direct_ms is None else f"{ms(direct_ms)} by the agents' pings"
        say(f"   Direct:  {path_text([self._scenes.client, detour.host])}: {direct}")
        say(f"   Relayed: {await self._measured(lane)}")
        return lane

    async def _kill_relay(self, detour: Detour, lane: dict[str, Any]) -> None:
        say("\n4. The relay dies")
        relay = next((name for name in lane["path"][1:-1] if name in detour.dispensable), None)
        if relay is None:
            say("   Absent: in this data no second path meets the SLA.")
            return
        killed_at = time.monotonic()
        await self._overlay[relay].kill()

        async def known_dead() -> bool:
            members = await self._client.get("/v1/members")
            return any(m["name"] == relay and m["status"] == "dead" for m in members)

        say(f"   {relay} is killed outright.")
        try:
            fresh = await self._lane("game")
        except RefusedError as error:
            say(f"   A new lane is refused: {error.reasons.get(detour.host)}")
        else:
            say(f"   A new lane finds another way: {await self._measured(fresh)}")
        await until(known_dead, f"{relay} to be declared dead")
        say(f"   {time.monotonic() - killed_at:.1f} s after the kill, {relay} is known to be dead.")

    async def _open(self, service: dict[str, Any]) -> dict[str, Any]:
        await self._client.request("PUT", f"/v1/services/{service['name']}", service)
        return await self._lane(service["name"])

    async def _lane(self, service: str) -> dict[str, Any]:
        body = {"service": service, "ttl_s": 86_400}
        lane: dict[str, Any] = await self._client.request("POST", "/v1/lanes", body)
        return lane

    async def _measured(self, lane: dict[str, Any]) -> str:
        return f"{path_text(lane['path'])}: {ms(await round_trip_ms(lane['address']))} on a socket"
