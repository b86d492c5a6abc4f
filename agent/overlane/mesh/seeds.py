"""Finding the overlay: joining through seeds and remembered peers, and choosing our own address."""

import asyncio
import logging
import random
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from overlane.runtime.names import resolve
from overlane.runtime.sockets import host_toward
from overlane.state.store import Store, StoreError
from overlane_protocol.address import join_address, split_address
from overlane_protocol.gossip import Gossip

ALONE_RETRY_S = 0.25  # at first, as agents that start together should meet at once
LONGEST_RETRY_S = 5.0  # how long a healed partition or a new seed may go unnoticed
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
        *,
        choose_address: bool,
    ) -> None:
        self._seeds = seeds
        self._family = socket.AF_UNSPEC if family == socket.AF_INET6 else family
        self._gossip = gossip
        self._flush = flush
        self._store = store
        self._choosing = choose_address
        self._started_at = time.monotonic()
        self._remembered: list[str] = []

    async def run(self) -> None:
        self._remembered = (await self._store.documents("mesh")).get("peers", [])
        async with asyncio.TaskGroup() as group:  # apart, so that a slow lookup delays no other
            for seed in self._seeds:
                group.create_task(self._keep_trying(seed))
            group.create_task(self._keep_peers())

    async def _keep_peers(self) -> None:
        while True:
            others = self._gossip.replica.others
            if others:
                self._choose_address(next(iter(others.values())).address)
                await self._remember()
            else:
                self._send_joins(self._remembered)
            await self._pause()

    async def _keep_trying(self, seed: str) -> None:
        """While a lookup fails, the addresses that the seed last had are tried."""
        addresses: list[str] = []
        warned = False
        while True:
            try:
                addresses, warned = await resolve(seed, self._family), False
            except OSError as error:
                if not warned:
                    log.warning("cannot resolve the seed %s, and will keep trying: %s", seed, error)
                warned = True
            self._send_joins(addresses)
            await self._pause()

    async def _pause(self) -> None:
        age_s = time.monotonic() - self._started_at
        await asyncio.sleep(min(LONGEST_RETRY_S, max(ALONE_RETRY_S, age_s / 5)))

    def _send_joins(self, addresses: Sequence[str]) -> None:
        known = {m.address for m in self._gossip.replica.members.values() if m.present}
        unknown = [address for address in addresses if address not in known]
        for address in random.sample(unknown, min(len(unknown), REMEMBERED_PEERS)):
            if not self._gossip.replica.others:
                self._choose_address(address, settle=False)
            self._gossip.join(address)
        self._flush()

    def _choose_address(self, toward: str, *, settle: bool = True) -> None:
        """With a wildcard bind, advertises the interface that reaches the others."""
        if self._choosing and (host := host_toward(toward)):
            self._choosing = not settle
            current = self._gossip.replica.me.address
            address = join_address(host, split_address(current)[1])
            if address not in (current, toward):
                self._gossip.change_address(address)

    async def _remember(self) -> None:
        addresses = sorted(member.address for member in self._gossip.replica.others.values())
        if addresses[:REMEMBERED_PEERS] != self._remembered:
            self._remembered = addresses[:REMEMBERED_PEERS]
            with suppress(StoreError):  # the seeds remain
                await self._store.put("mesh", "peers", self._remembered)
