"""Gives streams channels of their own, so that they share no window, queue or stall.

A stream begins on its service's shared channel, which costs no handshake, and carries on there
while its own is dialled.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from overlane.errors import OverlaneError
from overlane.runtime.shares import Shares
from overlane.runtime.tasks import Tasks
from overlane.transport.channel import Channel
from overlane.transport.peers import Path
from overlane.transport.rpc import Rpc
from overlane.transport.stream import Stream
from overlane.transport.tcp_port import TcpPort
from overlane_protocol import calls
from overlane_protocol.calls.lanes import ChannelAssignment

CHANNEL_BYTES = 384 * 1024  # what a busy channel's TLS and write buffers come to
DIAL_GAP_S = 0.01  # handshakes take CPU, and many at once would delay every lane
SPARES = 4  # for each far path and service in use, so that a transfer waits for no handshake
KEPT_IDLE_S = 60.0  # a spare saves a handshake, and costs each hop a socket and keepalives

_Use = tuple[Path, str]  # a path and a service


class ChannelPool:
    """Owns the channels that this ingress has dialled for single streams."""

    def __init__(self, tcp_port: TcpPort, rpc: Rpc, budget_bytes: int, tasks: Tasks) -> None:
        self.limit = budget_bytes // CHANNEL_BYTES
        self._tcp_port = tcp_port
        self._rpc = rpc
        self._tasks = tasks
        self._taken = Shares(self.limit, "channels")  # or being dialled for a stream
        self._idle: dict[_Use, dict[Channel, float]] = {}  # since when; the latest last
        self._filling: set[_Use] = set()
        self._dial_at = 0.0
        rpc.serve(calls.ASSIGN_CHANNEL, tcp_port.assign)

    def has_room(self, service: str, *, bulk: bool) -> bool:
        """Thin streams may take half, so that a transfer can always be kept apart from them."""
        free = (self.limit if bulk else self.limit // 2) - self._taken.used
        return self._taken.has_room(service, free=free)

    def dial_spares(self, path: Path, service: str) -> None:
        use = path, service
        if use not in self._filling and self._wants_spare(use):
            self._filling.add(use)
            self._tasks.spawn(self._fill_spares(use))

    async def dedicate(self, stream: Stream, reservation: str, *, bulk: bool) -> Channel | None:
        """The stream's own channel, to `release` in the end; or None if it stays where it is."""
        shared = stream.channel
        if shared is None or not self.has_room(shared.header.service, bulk=bulk):
            return None
        self._taken.take(shared.header.service)
        use = shared.path, shared.header.service
        channel = self._take_idle(use) or await self._dial(use, lambda: stream.channel is shared)
        if channel is None:
            self._taken.release(shared.header.service)
            return None
        if stream.channel is not shared or not stream.confirmed:
            self.release(channel)
            return None
        if len(shared.receivers) == 1 and self._tcp_port.share_instead(shared, channel):
            channel = shared  # the stream keeps the congestion window that it has earned
        else:
            stream.move(channel)
        self._tasks.spawn(self._announce(channel, reservation))
        return channel

    def release(self, channel: Channel) -> None:
        self._taken.release(channel.header.service)
        self._keep(channel)

    def sweep(self) -> None:
        now, count = time.monotonic(), self._count()
        for use, idle in list(self._idle.items()):
            for channel, since in list(idle.items()):
                # Its last frames need a moment to leave.
                if channel.closed or now - since > (1 if count > self.limit else KEPT_IDLE_S):
                    del idle[channel]
                    count -= 1
                    channel.close("it was idle")
            if not idle:
                del self._idle[use]

    def _count(self) -> int:
        return self._taken.used + sum(map(len, self._idle.values()))

    def _wants_spare(self, use: _Use) -> bool:
        return len(self._idle.get(use, ())) < SPARES and self._count() < self.limit // 4

    def _keep(self, channel: Channel) -> None:
        use = channel.path, channel.header.service
        self._idle.setdefault(use, {})[channel] = time.monotonic()

    def _take_idle(self, use: _Use) -> Channel | None:
        while self._idle.get(use):
            if not (channel := self._idle[use].popitem()[0]).closed:
                return channel
        return None

    async def _fill_spares(self, use: _Use) -> None:
        async def add_one() -> None:
            if channel := await self._dial(use, lambda: self._wants_spare(use)):
                self._keep(channel)

        try:
            await asyncio.gather(*(add_one() for _ in range(SPARES - len(self._idle.get(use, ())))))
        finally:
            self._filling.discard(use)

    async def _dial(self, use: _Use, still_wanted: Callable[[], bool]) -> Channel | None:
        now = time.monotonic()
        turn_at = max(now, self._dial_at)
        self._dial_at = turn_at + DIAL_GAP_S
        await asyncio.sleep(turn_at - now)
        if still_wanted():
            with suppress(OverlaneError):
                channel = self._tcp_port.dial(*use)
                await channel.handshake()
                return channel
        return None

    async def _announce(self, channel: Channel, reservation: str) -> None:
        """Tells each node whose floor the channel has, as a relay cannot see into it."""

        async def notify(path: Path) -> None:
            with suppress(OverlaneError):  # there it then counts as a shared channel
                assignment = ChannelAssignment(channel.header.id, reservation)
                await self._rpc.call(path[-1], calls.ASSIGN_CHANNEL, assignment, path=path)

        await asyncio.gather(
            *(notify(channel.path[:end]) for end in range(1, len(channel.path) + 1))
        )
