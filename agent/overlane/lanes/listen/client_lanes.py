"""The lanes of `listen` ports that take UDP. Each lasts until its client has fallen silent."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial

from overlane.errors import OverlaneError
from overlane.lanes.ingress import Ingress
from overlane.lanes.lane import Lane
from overlane.lanes.lane_flows import Flow, LaneFlows
from overlane.lanes.udp_flows import UdpFlows
from overlane.runtime.datagrams import UdpSource
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks

MAX_FLOWS_PER_CLIENT = 4096  # as for connections: one address may be a NAT or a busy resolver
OPENING_TTL_S = 30.0  # a new lane must not expire before its port has taken it over


@dataclass(frozen=True, eq=False)
class OpenPort:
    """One opening of a `listen` port. If it is opened again, its clients are new."""

    service: str
    address: str
    by_ip: bool  # all that comes from one IP address shares a lane


ClientKey = tuple[OpenPort, str | UdpSource]  # what shares a lane: an IP address, or one socket


@dataclass(eq=False)
class ClientLane:
    """An open lane with its flows."""

    key: ClientKey
    lane: Lane
    flows: LaneFlows
    used: bool = False  # some connection or flow has been let in
    review_at: float = 0.0  # nothing of it can be idle before then


@dataclass
class _Newcomers:
    """A client's connections and flows that are not yet on its lane."""

    count: int = 0
    opening: asyncio.Task[None] | None = None


class ClientLanes:
    """Opens one lane for each client, and forgets flows and lanes after `udp_idle_s`."""

    def __init__(self, ingress: Ingress, udp: UdpFlows, tasks: Tasks) -> None:
        self.open: dict[ClientKey, ClientLane] = {}
        self._ingress = ingress
        self._udp = udp
        self._tasks = tasks
        self._newcomers: dict[ClientKey, _Newcomers] = {}

    @asynccontextmanager
    async def joining(self, key: ClientKey, host: str) -> AsyncIterator[ClientLane | None]:
        """The client's lane, or None if it is refused. It does not expire during the block.

        Those who come at once share one request, which is given up when the last of them is.
        """
        newcomers = self._newcomers.setdefault(key, _Newcomers())
        newcomers.count += 1
        try:
            if key not in self.open:
                if newcomers.opening is None or newcomers.opening.done():
                    newcomers.opening = self._tasks.spawn(self._open(key, host))
                await asyncio.wait([newcomers.opening])
            yield self.open.get(key)
        finally:
            newcomers.count -= 1
            if not newcomers.count:
                del self._newcomers[key]
                if newcomers.opening:
                    newcomers.opening.cancel()
                if (found := self.open.get(key)) and not found.used:
                    self._ingress.close(found.lane)

    async def sweep(self) -> None:
        now = time.monotonic()
        due = [
            each
            for each in self.open.values()
            if each.review_at <= now or each.lane.ttl_s != each.lane.service.udp_idle_s
        ]
        async for each in in_slices(due):
            self._review(each, time.monotonic())

    def end_unanswered(self, port: OpenPort, since: float) -> None:
        """Ends the flows of one port that have sent since then, and have had no reply."""
        for client in [each for key, each in self.open.items() if key[0] is port]:
            self._end_flows(client, lambda flow: flow.sent_at >= since and not flow.answered)

    async def _open(self, key: ClientKey, host: str) -> None:
        port = key[0]
        with suppress(OverlaneError):  # the ingress has counted and logged the refusal
            lane = await self._ingress.open_for_listen_port(port.service, OPENING_TTL_S, host)
            lane.address, lane.ttl_s, lane.expires = port.address, lane.service.udp_idle_s, False
            self.open[key] = ClientLane(key, lane, LaneFlows(lane, self._udp, MAX_FLOWS_PER_CLIENT))
            lane.cleanups.append(partial(self.open.pop, key))

    def _review(self, client: ClientLane, now: float) -> None:
        lane = client.lane
        idle_s = lane.ttl_s = lane.service.udp_idle_s
        lane_is_idle = now - lane.used_at > idle_s
        self._end_flows(client, lambda flow: flow.is_idle(idle_s, now), and_lane=lane_is_idle)
        # A connection's end counts as a use, so a lane that has one cannot be idle any sooner.
        lane_used_at = now if lane.connections else lane.used_at
        client.review_at = min(client.flows.oldest_use, lane_used_at) + idle_s

    def _end_flows(
        self, client: ClientLane, chosen: Callable[[Flow], bool], *, and_lane: bool = True
    ) -> None:
        """With `and_lane`, the lane is closed if nothing else is left of it."""
        senders = client.flows.senders(chosen)
        in_use = client.lane.connections or client.key in self._newcomers
        if and_lane and len(senders) == len(client.flows) and not in_use:
            self._ingress.close(client.lane)
        else:
            for sender in senders:
                client.flows.end(sender)
