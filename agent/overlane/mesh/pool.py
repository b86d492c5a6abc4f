"""Gives streams channels of their own, so that they share no window, queue or stall.

A stream begins on its service's shared channel, which costs no handshake, and carries on there
while its own is dialled.
"""

import asyncio
import time
from contextlib import suppress

from overlane.errors import OverlaneError
from overlane.mesh.calls import Calls
from overlane.mesh.channel import Channel
from overlane.mesh.stream import Stream
from overlane.mesh.switch import Path, Switch
from overlane.tasks import Tasks

CHANNEL_BYTES = 384 * 1024  # what a busy channel's TLS and write buffers come to
DIAL_GAP_S = 0.01  # handshakes take CPU, and many at once would delay every lane
KEPT_IDLE_S = 15.0  # the next transfer then finds a channel that knows the path's rate


class ChannelPool:
    """Owns the channels that this ingress has dialled for single streams."""

    def __init__(self, switch: Switch, calls: Calls, budget_bytes: int, tasks: Tasks) -> None:
        self.limit = budget_bytes // CHANNEL_BYTES
        self._switch = switch
        self._calls = calls
        self._tasks = tasks
        self._taken = 0  # or being dialled
        self._idle: dict[Channel, tuple[tuple[Path, str, bool], float]] = {}  # its use, and since
        self._dial_at = 0.0
        calls.methods["channel.assign"] = lambda caller, fields: switch.assign(caller, *fields[:2])

    def has_room(self, *, bulk: bool) -> bool:
        """Thin streams may take half, so that a transfer can always be kept apart from them."""
        return self._taken < (self.limit if bulk else self.limit // 2)

    async def dedicate(self, stream: Stream, reservation: str, *, bulk: bool) -> Channel | None:
        """The stream's own channel, to `release` in the end; or None if it stays where it is."""
        shared = stream.channel
        if shared is None or not self.has_room(bulk=bulk):
            return None
        self._taken += 1
        use = shared.path, shared.header.service, bulk
        reused = next((c for c, (u, _) in self._idle.items() if u == use and not c.closed), None)
        channel = reused or await self._dial(stream, shared)
        if channel is None:
            self._taken -= 1
            return None
        self._idle.pop(channel, None)
        if stream.channel is not shared or not stream.confirmed or channel.closed:
            self.release(channel, bulk=bulk)
            return None
        if not reused and len(shared.riders) == 1 and self._switch.share_instead(shared, channel):
            channel = shared  # the stream keeps the congestion window that it has earned
        else:
            stream.move(channel)
        self._tasks.spawn(self._announce(channel, reservation))
        return channel

    def release(self, channel: Channel, *, bulk: bool) -> None:
        self._taken -= 1
        self._idle[channel] = (channel.path, channel.header.service, bulk), time.monotonic()

    def sweep(self) -> None:
        now = time.monotonic()
        for channel, (_, since) in list(self._idle.items()):
            spare = len(self._idle) + self._taken > self.limit
            # Its last frames need a moment to leave.
            if channel.closed or now - since > (1 if spare else KEPT_IDLE_S):
                del self._idle[channel]
                channel.close("it was idle")

    async def _dial(self, stream: Stream, like: Channel) -> Channel | None:
        now = time.monotonic()
        turn_at = max(now, self._dial_at)
        self._dial_at = turn_at + DIAL_GAP_S
        await asyncio.sleep(turn_at - now)
        if stream.channel is like:
            with suppress(OverlaneError):
                channel = self._switch.dial(like.path, like.header.service)
                await channel.handshake()
                return channel
        return None

    async def _announce(self, channel: Channel, reservation: str) -> None:
        """Tells each node whose floor the channel has, as a relay cannot see into it."""

        async def tell(path: Path) -> None:
            with suppress(OverlaneError):  # there it then counts as a shared channel
                arguments = channel.header.id, reservation
                await self._calls.call(path[-1], "channel.assign", arguments, path=path)

        await asyncio.gather(*(tell(channel.path[:end]) for end in range(1, len(channel.path) + 1)))
