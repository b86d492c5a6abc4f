"""Seeded Poisson demand with a daily shape, offered to live agents."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from random import Random
from typing import Any, NamedTuple

from pydantic import Field

from overlane.api.connection import AgentConnection
from overlane.errors import OverlaneError, RefusedError
from overlane.model.base import Model, Positive, Share, Whole
from overlane.runtime.tasks import Tasks
from overlane_protocol.address import split_address

DAY_S = 86_400
MAX_OPEN = 10_000  # bounds the tasks and sockets; further arrivals count as failed
LANE_TTL_S = 30.0  # how long a lane outlives a generator that is killed
PACKET_EVERY_S = 0.25  # keeps a lane in use, and thousands of them cheap to offer


class Demand(Model):
    """The load to offer, in modelled time, which runs `speed` times as fast as the clock."""

    services: tuple[str, ...] = Field(min_length=1)
    rate_per_s: Positive = 1
    """Arrivals, of all services together, on average over a day."""
    holding_s: Positive = 10
    swing: Share = 0.5
    """The rate is this share below its mean at the day's start, and above it at noon."""
    speed: Positive = 1
    duration_s: Positive | None = None
    seed: int = 0
    traffic: bool = False
    """Whether each lane also carries a trickle of bytes."""
    room_size: Whole = 0
    """So many arrivals of a service in a row ask for one room. With 0, none does."""


class Arrival(NamedTuple):
    """One request for a lane."""

    at_s: float
    service: str
    holding_s: float
    ingress: float  # from 0 to 1: which of the agents it comes to
    room: str | None


def arrivals(demand: Demand) -> Iterator[Arrival]:
    """Thinning: draws at the peak rate, and keeps a draw in proportion to the rate at its time."""
    random, at_s, earlier = Random(demand.seed), 0.0, Counter[str]()
    peak, end_s = 1 + demand.swing, demand.duration_s or math.inf
    while (at_s := at_s + random.expovariate(demand.rate_per_s * peak)) < end_s:
        if random.random() * peak < 1 - demand.swing * math.cos(math.tau * at_s / DAY_S):
            holding_s = random.expovariate(1 / demand.holding_s)
            service, size = random.choice(demand.services), demand.room_size
            room = f"load-{demand.seed}-{earlier[service] // size + 1}" if size else None
            earlier[service] += 1
            yield Arrival(at_s, service, holding_s, random.random(), room)


@dataclass
class LoadCounts:
    """Counts how the arrivals ended. `offer_load` updates it while the caller reads it."""

    admitted: int = 0
    refused: Counter[str] = field(default_factory=Counter)  # by cause
    failed: int = 0  # the agent did not answer, or did not know the service yet
    open: int = 0

    @property
    def blocking(self) -> float:
        return self.refused.total() / max(self.admitted + self.refused.total(), 1)

    def as_json(self) -> dict[str, Any]:
        offered = self.admitted + self.refused.total() + self.failed
        totals = {"offered": offered, "admitted": self.admitted, "refused": dict(self.refused)}
        return totals | {"failed": self.failed, "blocking": self.blocking}


async def offer_load(demand: Demand, agents: Sequence[AgentConnection], counts: LoadCounts) -> None:
    """Runs until the demand ends or it is cancelled, and then closes its lanes."""
    loop, tasks = asyncio.get_running_loop(), Tasks()
    started_at = loop.time()
    try:
        for arrival in arrivals(demand):
            await asyncio.sleep(started_at + arrival.at_s / demand.speed - loop.time())
            if counts.open >= MAX_OPEN:
                counts.failed += 1
            else:
                agent = agents[int(arrival.ingress * len(agents))]
                tasks.spawn(_request(agent, arrival, demand, counts))
        await asyncio.sleep(started_at + (demand.duration_s or 0) / demand.speed - loop.time())
    finally:
        await tasks.cancel()


async def _request(
    agent: AgentConnection, arrival: Arrival, demand: Demand, counts: LoadCounts
) -> None:
    counts.open += 1
    try:
        room = {"room": arrival.room} if arrival.room else {}  # release 1.0 refuses the key
        body = {"service": arrival.service, "ttl_s": LANE_TTL_S, **room}
        lane = await agent.request("POST", "/v1/lanes", body)
    except RefusedError as error:
        counts.refused[error.cause] += 1
    except OverlaneError:
        counts.failed += 1
    else:
        counts.admitted += 1
        await _hold(agent, lane, arrival.holding_s / demand.speed, demand.traffic)
    finally:
        counts.open -= 1


async def _hold(
    agent: AgentConnection, lane: dict[str, Any], seconds: float, traffic: bool
) -> None:
    path = f"/v1/lanes/{lane['id']}"
    try:
        with suppress(TimeoutError, OverlaneError):
            async with asyncio.timeout(seconds):
                while True:
                    if traffic:
                        with suppress(OSError):
                            await _send_traffic(lane)
                    await asyncio.sleep(1 if traffic else LANE_TTL_S / 3)
                    await agent.request("PUT", path)
    finally:
        with suppress(OverlaneError):
            await agent.request("DELETE", path)


async def _send_traffic(lane: dict[str, Any]) -> None:
    """Sends until the connection fails, and throws away what comes back."""
    loop, (host, port) = asyncio.get_running_loop(), split_address(lane["address"])
    transport: Any
    if lane["protocol"] == "udp":
        transport, _ = await loop.create_datagram_endpoint(
            asyncio.DatagramProtocol, remote_addr=(host, port)
        )
    else:
        transport, _ = await loop.create_connection(asyncio.Protocol, host, port)
    send = transport.sendto if lane["protocol"] == "udp" else transport.write
    with closing(transport):
        while not transport.is_closing() and transport.get_write_buffer_size() < 65_536:
            send(bytes(512))
            await asyncio.sleep(PACKET_EVERY_S)
