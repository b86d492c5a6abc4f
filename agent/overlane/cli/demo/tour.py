"""What the demo's steps share: the overlay, the client's node, and ways to measure and print."""

from collections.abc import Mapping
from typing import Any

from overlane.api.connection import AgentConnection
from overlane.cli.output import ms, path_text
from overlane.testbed.echo import best_round_trip_ms
from overlane.testbed.local import LocalOverlay, until
from overlane.testbed.topology import Topology
from overlane.testbed.traffic import Target

Json = dict[str, Any]

LANE_TTL_S = 86_400  # nobody renews the demo's lanes, and they should stay to be looked at


def say(text: str) -> None:
    print(text, flush=True)


class Tour:
    """A local overlay as the steps see it, mostly through the agent where clients enter."""

    def __init__(self, overlay: LocalOverlay, topology: Topology) -> None:
        self.overlay = overlay
        self.topology = topology
        self.client = topology.client
        self._steps = 0

    @property
    def api(self) -> AgentConnection:
        return self.overlay[self.client].api

    def begin(self, title: str) -> None:
        if self._steps:
            say("")
        self._steps += 1
        say(f"{self._steps}. {title}")

    async def neighbours(self) -> list[str]:
        """The live servers that the client has a link to, nearest first."""
        links = await self.api.get("/v1/links")
        nearest_first = sorted((x["rtt_ms"], x["to"]) for x in links if x["from"] == self.client)
        return [name for _, name in nearest_first if name in self.topology.names]

    async def declare(self, service: Json) -> None:
        await self.api.request("PUT", f"/v1/services/{service['name']}", service)

    async def open_lane(self, service: str, ingress: str | None = None, **request: object) -> Json:
        api = self.overlay[ingress or self.client].api

        async def known() -> bool:
            return any(each["name"] == service for each in await api.get("/v1/services"))

        await until(known, f"{ingress or self.client} to hear of the service")
        body = {"service": service, "ttl_s": LANE_TTL_S, **request}
        lane: Json = await api.request("POST", "/v1/lanes", body)
        return lane

    async def close_lane(self, lane: Json) -> None:
        await self.overlay[lane["path"][0]].api.request("DELETE", f"/v1/lanes/{lane['id']}")

    def target(self, lane: Json) -> Target:
        return Target(self.overlay.network, lane["path"][0], lane["address"])

    async def measured(self, lane: Json) -> str:
        rtt_ms = await best_round_trip_ms(self.target(lane).connect())
        return f"{path_text(lane['path'])}: {ms(rtt_ms)} on a socket"

    def unused_name(self, name: str) -> str:
        """A latency file may have any names."""
        return self.unused_name(f"new-{name}") if name in self.overlay.agents else name

    async def invite_edge(self, name: str, rtt_ms: Mapping[str, float]) -> None:
        """Starts a node with these links, which joins the locked overlay by an invite alone."""
        self.overlay.emulate({name: rtt_ms})
        answer = await self.api.request("POST", "/v1/invites", {"name": name, "role": "edge"})
        await self.overlay.start(name, role="edge", key=None, invite=answer["invite"])
