"""Whether a dead member's agent has exited, or is only silent and worth waiting for.

It decides when to reset connections. `overlane_protocol.failure_detector` declares members dead.
"""

import asyncio
import time
from contextlib import suppress

from overlane.errors import OverlaneError
from overlane.mesh.view import View
from overlane.runtime.tasks import Tasks
from overlane.transport.dialler import Dialler
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.messages import Status

ASK_EVERY_S = 1.0  # for a member, however many lanes want to know
CONNECT_WITHIN_S = 2.0  # a refusal takes one round trip; longer than this is silence


class ExitChecker:
    """Owns the members known to have exited: dead, with a port that refuses connections."""

    def __init__(self, view: View, rpc: Rpc, dialler: Dialler, tasks: Tasks) -> None:
        self._view = view
        self._rpc = rpc
        self._dialler = dialler
        self._tasks = tasks
        self._asked_at: dict[tuple[str, str], float] = {}
        self._refused: set[str] = set()
        rpc.serve(calls.IS_PORT_CLOSED, self._is_port_closed)

    def has_exited(self, name: str, neighbour: str) -> bool:
        """By what is known so far. `neighbour` has a link to the member, and is asked to try it."""
        node = self._view.nodes.get(name)
        if node is None or node.member.status is Status.LEFT:
            return True
        if node.member.present:
            return False
        now = time.monotonic()
        if now - self._asked_at.get((name, neighbour), 0) > ASK_EVERY_S:
            self._asked_at[name, neighbour] = now
            self._tasks.spawn(self._ask(name, neighbour))
        return name in self._refused

    def sweep(self) -> None:
        """Forgets members that are back, or that nobody asks about any more."""
        since = time.monotonic() - 2 * CONNECT_WITHIN_S
        self._asked_at = {
            key: at
            for key, at in self._asked_at.items()
            if at > since and not self._view.is_present(key[0])
        }
        self._refused &= {name for name, _ in self._asked_at}

    async def _ask(self, name: str, neighbour: str) -> None:
        with suppress(OverlaneError):
            if await self._rpc.call(neighbour, calls.IS_PORT_CLOSED, name):
                self._refused.add(name)

    async def _is_port_closed(self, caller: str, name: str) -> bool:
        if (node := self._view.node(name)).hidden:
            return False  # a refusal would be its router's
        try:
            async with asyncio.timeout(CONNECT_WITHIN_S):
                (await self._dialler.dial(node.member.address)).close()
        except OSError as error:
            return isinstance(error, ConnectionRefusedError)
        return False
