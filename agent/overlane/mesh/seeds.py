"""Finding the overlay, through seeds and remembered peers."""

import asyncio
import logging
import random
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from overlane.runtime.names import resolve
from overlane.runtime.topic import Topic
from overlane.state.store import Store, StoreError
from overlane_protocol.address import TUNNEL_TO
from overlane_protocol.gossip import Gossip

ALONE_RETRY_S = 0.25  # at first, as agents that start together should meet at once
LONGEST_ALONE_RETRY_S = 1.0  # nobody can find a hidden member, so it must come back by itself
LONGEST_RETRY_S = 5.0  # how long a healed partition or a new seed may go unnoticed
TUNNEL_AFTER_S = 1.0  # without an answer by UDP
JOIN_S = 1.5  # from when it was last alone until a first member has told it of the others
REMEMBERED_PEERS = 32  # enough that one is alive after a restart without seeds

log = logging.getLogger(__name__)


class Seeds:
    """Keeps trying to join: a seed outside our overlay is the way to another part of it."""

    def __init__(
        self,
        seeds: Sequence[str],
        family: socket.AddressFamily,
        gossip: Gossip,
        flush: Callable[[], None],
        store: Store,
    ) -> None:
        self.joining: Topic[str] = Topic()  # an address, just before a join attempt goes there
        self._seeds = seeds
        self._family = socket.AF_UNSPEC if family == socket.AF_INET6 else family
        self._gossip = gossip
        self._flush = flush
        self._store = store
        self._started_at = self._alone_at = time.monotonic()
        self._remembered: list[str] = []

    def is_joining(self) -> bool:
        """Whether it has just started, and has yet to hear of the members that it expects."""
        now = time.monotonic()
        young = now - self._started_at < LONGEST_RETRY_S and now - self._alone_at < JOIN_S
        return young and bool(self._seeds or self._remembered)

    async def run(self) -> None:
        self._remembered = (await self._store.documents("mesh")).get("peers", [])
        async with asyncio.TaskGroup() as group:  # apart, so that a slow lookup delays no other
            for seed in self._seeds:
                group.create_task(self._keep_trying(seed))
            group.create_task(self._keep_peers())

    async def _keep_peers(self) -> None:
        tried: dict[str, float] = {}
        while True:
            alone = not self._gossip.replica.others
            tried = self._send_joins(self._remembered if alone else (), tried)
            if alone:
                self._alone_at = time.monotonic()
            else:
                await self._remember()
            await self._pause()

    async def _keep_trying(self, seed: str) -> None:
        """While a lookup fails, the addresses that the seed last had are tried."""
        addresses: list[str] = []
        tried: dict[str, float] = {}
        warned, look_up_at = False, 0.0
        while True:
            try:
                if time.monotonic() >= look_up_at:
                    look_up_at = time.monotonic() + self._retry_s
                    addresses, warned = await resolve(seed, self._family), False
            except OSError as error:
                if not warned:
                    log.warning("cannot resolve the seed %s, and will keep trying: %s", seed, error)
                warned = True
            tried = self._send_joins(addresses, tried)
            await self._pause()

    @property
    def _retry_s(self) -> float:
        age_s = time.monotonic() - self._started_at
        return min(LONGEST_RETRY_S, max(ALONE_RETRY_S, age_s / 5))

    async def _pause(self) -> None:
        """It ends early for a node that is alone."""
        until = time.monotonic() + self._retry_s
        while (left_s := until - time.monotonic()) > 0:
            await asyncio.sleep(min(left_s, LONGEST_ALONE_RETRY_S))
            if not self._gossip.replica.others:
                return

    def _send_joins(self, addresses: Sequence[str], tried: dict[str, float]) -> dict[str, float]:
        """`tried` and the result say since when each address has gone unanswered."""
        gossip, now = self._gossip, time.monotonic()
        known = gossip.traversal.known_addresses()
        unknown = {x: tried.get(x, now) for x in addresses if x not in known}
        for address in random.sample(list(unknown), min(len(unknown), REMEMBERED_PEERS)):
            self.joining.publish(address)
            gossip.join(address)
            answered = gossip.traversal.has_heard_from(address, gossip.now - 2 * LONGEST_RETRY_S)
            if now - unknown[address] >= TUNNEL_AFTER_S and not answered:
                gossip.join(TUNNEL_TO + address)
        self._flush()
        return unknown

    async def _remember(self) -> None:
        """A hidden member's address would be of no use."""
        traversal, members = self._gossip.traversal, self._gossip.replica.others.values()
        addresses = sorted(m.address for m in members if not traversal.is_hidden(m.name))
        if addresses and addresses[:REMEMBERED_PEERS] != self._remembered:
            self._remembered = addresses[:REMEMBERED_PEERS]
            with suppress(StoreError):  # the seeds remain
                await self._store.put("mesh", "peers", self._remembered)
