"""The Python client: holds lanes, renews them, and fails over between agents.

async with Client(["paris:7601", "london:7601"], token) as client:
    async with client.lane("voice") as lane:
        reader, writer = await lane.connect()
"""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, fields
from typing import Any, Self

from overlane.api.connection import AgentConnection, split_apis, token_from_environment
from overlane.errors import InputError, NotFoundError, OverlaneError, RefusedError, UnreachableError
from overlane_protocol.address import split_address

__all__ = [
    "Client",
    "InputError",
    "Lane",
    "NotFoundError",
    "OverlaneError",
    "RefusedError",
    "UnreachableError",
]

_CHECK_EVERY_S = 1.0  # between renewals or health checks; longer would delay a failover
_TIMEOUT_S = 3.0  # an agent that is silent for longer is taken to hang

_Answer = dict[str, Any]


class Client:
    """Opens lanes through `api`, which is one agent or several, the preferred first.

    `api` defaults to OVERLANE_API, and `token` to OVERLANE_TOKEN or OVERLANE_TOKEN_FILE.
    """

    def __init__(self, api: str | Iterable[str] | None = None, token: str | None = None) -> None:
        if api is None or isinstance(api, str):
            api = split_apis(api or os.environ.get("OVERLANE_API"))
        token = token_from_environment() if token is None else token
        self._agents = [AgentConnection(each, token) for each in api]
        if not self._agents:
            raise InputError("Expected the address of at least one agent.")

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        for agent in self._agents:
            await agent.close()

    @asynccontextmanager
    async def lane(
        self,
        service: str,
        *,
        ttl_s: float = 30,
        rtt_ms: Mapping[str, float] | None = None,
        room: str | None = None,
        near: Iterable[str] | None = None,
    ) -> AsyncIterator["Lane"]:
        """Holds a lane for the block. With `rtt_ms`, by node, it enters at the best of them.

        Lanes with the same `room` reach one instance. `near` names the room's other ingresses.
        """
        request: dict[str, object] = {"service": service, "ttl_s": ttl_s}
        if rtt_ms:
            request["client"] = {"rtt_ms": dict(rtt_ms)}
        if room is not None:
            request["room"] = room
        if near := [near] if isinstance(near, str) else list(near or ()):
            request["near"] = near
        lane = Lane(self._agents, request, *await _open(self._agents, request))
        try:
            yield lane
        finally:
            await lane._close()

    async def rooms(self) -> list[dict[str, Any]]:
        """Each room's `service`, `room`, `node` and `lanes`. It takes the operator's token."""
        errors = []
        for agent in self._agents:
            try:
                return list(await _timed_request(agent, "GET", "/v1/rooms"))
            except (UnreachableError, NotFoundError) as error:  # an older agent has no such route
                errors.append(error)
        raise min(errors, key=lambda error: isinstance(error, UnreachableError))


@dataclass(init=False, eq=False)
class Lane:
    """An open lane, which renews itself and fails over. Its fields are as of the last renewal."""

    id: str
    service: str
    protocol: str
    address: str
    node: str
    path: list[str]
    rtt_ms: float
    violating: bool
    ttl_s: float
    room: str | None
    backup_path: list[str] | None
    # Measured on its traffic, and None until there is some.
    p50_ms: float | None
    p99_ms: float | None
    loss: float | None
    residual_loss: float | None
    rate_mbps: float | None

    def __init__(
        self,
        agents: Sequence[AgentConnection],
        request: Mapping[str, object],
        agent: AgentConnection,
        answer: _Answer,
    ) -> None:
        self._agents = agents
        self._request = request
        self._agent = agent
        self._update(answer)
        self._ended: OverlaneError | None = None
        self._replaced = asyncio.Event()
        self._renewing = asyncio.Lock()
        self._closings: set[asyncio.Task[None]] = set()
        self._renewal_task = asyncio.create_task(self._renew_periodically())

    @property
    def host(self) -> str:
        return split_address(self.address)[0]

    @property
    def port(self) -> int:
        return split_address(self.address)[1]

    async def connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """A new TCP connection to the service. If the lane's agent has gone, fails over first."""
        if self.protocol == "udp":
            raise InputError(f"{self.service} is a UDP service: send to the lane's host and port.")
        with suppress(OSError):
            return await self._dial()
        await self._renew()
        try:
            return await self._dial()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else "no answer"
            raise UnreachableError(f"Cannot reach the lane at {self.address}: {cause}.") from None

    async def reopened(self) -> str:
        """The new address, once the lane has had to be opened again since the last call."""
        if self._ended is None:
            await self._replaced.wait()
            self._replaced.clear()
        if self._ended is not None:
            raise self._ended
        return self.address

    async def _dial(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if self._ended is not None:
            raise self._ended
        async with asyncio.timeout(_TIMEOUT_S):
            return await asyncio.open_connection(self.host, self.port)

    def _update(self, answer: _Answer) -> None:
        for field in fields(self):
            setattr(self, field.name, answer.get(field.name))  # release 1.0 lacks the later ones

    async def _renew_periodically(self) -> None:
        while self._ended is None:
            await asyncio.sleep(min(_CHECK_EVERY_S, self.ttl_s / 3))
            with suppress(OverlaneError):  # the next round tries again
                await self._renew()

    async def _renew(self) -> None:
        async with self._renewing:
            try:
                self._update(await _timed_request(self._agent, "PUT", f"/v1/lanes/{self.id}"))
            except NotFoundError:
                await self._reopen(self._agents)
            except OverlaneError:
                # With nowhere else to go the lane stays, as its agent may only be slow.
                others = [agent for agent in self._agents if agent is not self._agent]
                if not others:
                    raise
                await self._reopen(others)

    async def _reopen(self, agents: Sequence[AgentConnection]) -> None:
        try:
            agent, answer = await _open(agents, self._request)
        except NotFoundError as error:
            if self._agent in agents:  # the agent that knew the service says that it is deleted
                self._end(error)
            raise
        if self._ended is not None:
            await _release(agent, answer["id"])
            return
        closing = asyncio.create_task(_release(self._agent, self.id))
        self._closings.add(closing)
        closing.add_done_callback(self._closings.discard)
        self._agent = agent
        self._update(answer)
        self._replaced.set()

    def _end(self, why: OverlaneError) -> None:
        self._ended = why
        self._replaced.set()

    async def _close(self) -> None:
        self._end(OverlaneError(f"The lane to {self.service} is closed."))
        self._renewal_task.cancel()
        await asyncio.wait([self._renewal_task])
        await asyncio.gather(_release(self._agent, self.id), *self._closings)


async def _open(
    agents: Sequence[AgentConnection], request: Mapping[str, object]
) -> tuple[AgentConnection, _Answer]:
    """Tries each in turn, whatever the error: another may be within the SLA, or know of rooms."""
    errors: list[OverlaneError] = []
    for agent in agents:
        try:
            return agent, await _open_at(agent, request)
        except OverlaneError as error:
            errors.append(error)
    answered = [error for error in errors if not isinstance(error, UnreachableError)]
    if answered:
        raise min(answered, key=lambda error: not isinstance(error, RefusedError))
    raise UnreachableError(" ".join(map(str, errors)))


async def _open_at(agent: AgentConnection, request: Mapping[str, object]) -> _Answer:
    """An instance may take minutes to start, so this waits while the agent answers /healthz."""
    opening = asyncio.create_task(agent.request("POST", "/v1/lanes", request))
    try:
        while not (await asyncio.wait([opening], timeout=_CHECK_EVERY_S))[0]:
            try:
                await _timed_request(agent, "GET", "/healthz")
            except OverlaneError:
                if not opening.done():
                    raise
    except BaseException:
        opening.cancel()  # the agent gives up when its caller does
        (answer,) = await asyncio.gather(opening, return_exceptions=True)
        if isinstance(answer, dict):
            await _release(agent, answer["id"])
        raise
    return dict(opening.result())


async def _timed_request(agent: AgentConnection, method: str, path: str) -> Any:
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            return await agent.request(method, path)
    except TimeoutError:
        raise UnreachableError(f"The agent at {agent.url} stopped answering.") from None


async def _release(agent: AgentConnection, id: str) -> None:
    with suppress(OverlaneError):  # it expires by itself
        await _timed_request(agent, "DELETE", f"/v1/lanes/{id}")
