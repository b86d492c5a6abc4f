"""Finds a forwarding loop that no address shows, such as one through a load balancer.

In a loop, each client that is passed on comes back as a new client, and none is ever answered.
Real clients come whether or not others were passed on. So after a long run without an answer, new
clients are held and let go in rounds, to see whether they come only after each release. A real
client may also wait for the server to close the connection before, or send something of its own,
but a loop does neither.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from overlane.runtime.tasks import Tasks

SUSPECT_AFTER = 64  # clients in a row with no answer; a loop takes about so many lanes
ROUNDS = 8  # clients that come at random pass one round in five, and all 8 about once in 400,000
RETURN_S = 0.5  # a way round the loop, across the globe; it can delay a few real clients so long
GATHER_SHARE = 0.25  # of a run's duration; it covers one way round a loop of up to 16 clients
QUIET_FACTOR = 4  # after they have come back, this many times as long must pass with no more
MIN_QUIET_S = 0.02  # over the jitter of timers
COMPARED_BYTES = 256  # of a client's first line; an HTTP proxy changes the lines after it


class _Held(NamedTuple):
    """A client that waits for its round."""

    verdict: asyncio.Future[bool]
    sent: Callable[[], bytes]


class LoopDetector:
    """Watches the clients of one `listen` port, and calls `found` with the time the loop began."""

    def __init__(self, found: Callable[[float], None], tasks: Tasks) -> None:
        self._found = found
        self._tasks = tasks
        self._recent: deque[Callable[[], bool]] = deque(maxlen=SUSPECT_AFTER)
        self._unanswered = 0
        self._since = 0.0
        self._suspect_at = SUSPECT_AFTER
        self._held: list[_Held] | None = None  # a list during a trial
        self._arrived = asyncio.Event()
        self._released: list[Callable[[], bool]] = []  # this round's, until the next client comes
        self._early_rounds = 0  # in which it came before any of those had ended

    def note_arrival(self) -> None:
        """Call it before the client's lane opens, since others may end meanwhile."""
        if self._released:
            self._early_rounds += not any(ended() for ended in self._released)
            self._released.clear()

    async def admits(
        self, answered: Callable[[], bool], ended: Callable[[], bool], sent: Callable[[], bytes]
    ) -> bool:
        """Returns when a client may be passed on, or False if it has come round a loop.

        The functions will say whether the server has sent it anything, whether it has sent its end
        of file, and what the client has sent while it waits.
        """
        if self._held is None and self._is_suspect():
            self._held = []
            self._tasks.spawn(self._try(self._held))
        if self._held is not None:
            verdict = asyncio.get_running_loop().create_future()
            self._held.append(_Held(verdict, sent))
            self._arrived.set()
            if not await verdict:
                return False
            if self._held is not None:
                self._released.append(ended)
        if not self._unanswered:
            self._since = time.monotonic()
        self._unanswered += 1
        self._recent.append(answered)
        return True

    def _is_suspect(self) -> bool:
        due = self._unanswered >= self._suspect_at
        if self._recent and (self._any_answered() if due else self._recent[0]()):
            self._start_again()
        return self._unanswered >= self._suspect_at

    def _any_answered(self) -> bool:
        return any(answered() for answered in self._recent)

    def _start_again(self) -> None:
        self._recent.clear()
        self._unanswered, self._suspect_at = 0, SUSPECT_AFTER

    async def _try(self, held: list[_Held]) -> None:
        looping = False
        try:
            looping = await self._passes_every_round(held)
        finally:
            self._held, self._released, self._early_rounds = None, [], 0
            # So that a server that never answers is seldom tried.
            self._suspect_at = 2 * self._unanswered
            _release(held, admitted=not looping)
        if looping:
            self._start_again()
            self._found(self._since)

    async def _passes_every_round(self, held: list[_Held]) -> bool:
        # Clients that go round out of step would otherwise look like newcomers.
        run_s = time.monotonic() - self._since
        await self._holds(held, math.inf, min(RETURN_S, GATHER_SHARE * run_s))
        if self._any_answered():
            return False
        for _ in range(ROUNDS):
            count, released_at = len(held), time.monotonic()
            first_line = held[0].sent()[:COMPARED_BYTES].partition(b"\n")[0]
            _release(held, admitted=True)
            if not await self._holds(held, count, RETURN_S):
                return False
            quiet_s = max(MIN_QUIET_S, QUIET_FACTOR * (time.monotonic() - released_at))
            if await self._holds(held, count + count // 2 + 1, quiet_s) or self._any_answered():
                return False
            if not any(first_line in client.sent() for client in held):
                return False
        return 2 * self._early_rounds >= ROUNDS

    async def _holds(self, held: list[_Held], count: float, within_s: float) -> bool:
        """Waits until so many are held. An answer to anyone ends the wait."""
        with suppress(TimeoutError):
            async with asyncio.timeout(within_s):
                while len(held) < count and not self._any_answered():
                    self._arrived.clear()
                    with suppress(TimeoutError):
                        async with asyncio.timeout(MIN_QUIET_S):
                            await self._arrived.wait()
        return len(held) >= count


def _release(held: list[_Held], *, admitted: bool) -> None:
    for verdict, _ in held:
        if not verdict.done():
            verdict.set_result(admitted)
    held.clear()
