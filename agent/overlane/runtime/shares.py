"""Limits that services and their clients share, and that none of them can use up for the rest."""

import os
import resource
import socket
import time
from collections import Counter

from overlane.errors import RefusedError

# What a service and its client hold may come to this many times what is free. So one client stops
# at 8/9 of a limit and one service at 16/17; a lower figure would waste more of it.
HELD_PER_FREE = 16
RESERVED_DESCRIPTORS = 1 / 8  # for channels, the API, the store and health checks
MAX_RESERVED_DESCRIPTORS = 1024  # ample for an agent with a channel to each of 500 members
RECOUNT_EVERY_S = 0.05  # a recount visits every socket, so not for each of a flood of refusals


class Shares:
    """Counts what each service, and each client of it, holds of one limit.

    The more that one holds, the more it must leave free, as in a switch's shared buffer with
    dynamic thresholds. Nothing is set aside for services that are idle.
    """

    def __init__(self, limit: int, what: str) -> None:
        self.limit = limit
        self.used = 0
        self._what = what
        self._held: Counter[str | tuple[str, str]] = Counter()

    def has_room(self, service: str, client: str = "", free: int | None = None) -> bool:
        free = self.limit - self.used if free is None else free
        return self._held[service] + self._held[service, client] < HELD_PER_FREE * free

    def refusal(self, service: str) -> RefusedError:
        message = f"{service} has its share of this node's {self.limit:,} {self._what}."
        return RefusedError(message, cause="busy")

    def take(self, service: str, client: str = "", amount: int = 1) -> None:
        if not self.has_room(service, client, self.limit - self.used - amount + 1):
            raise self.refusal(service)
        self.count(service, client, amount)

    def release(self, service: str, client: str = "", amount: int = 1) -> None:
        self.count(service, client, -amount)

    def count(self, service: str, client: str, change: int) -> None:
        self.used += change
        for holder in (service, (service, client)):
            self._held[holder] += change
            if not self._held[holder]:
                del self._held[holder]


class Descriptors:
    """Shares the process's file descriptors among clients' sockets, and keeps some for the rest.

    The kernel hands out the lowest free number, so a new socket's number says how many are in use
    below it. A socket is counted until it is seen to be closed, and so needs no release.
    """

    def __init__(self) -> None:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        reserved = min(int(limit * RESERVED_DESCRIPTORS), MAX_RESERVED_DESCRIPTORS)
        self._shares = Shares(limit - reserved, "file descriptors for clients")
        self._sockets: dict[int, tuple[socket.socket, str, str]] = {}  # by descriptor
        self._recount_at = 0.0

    def take(self, sock: socket.socket, service: str, client: str = "") -> None:
        """Counts a new socket, or raises RefusedError, and then the caller closes it."""
        self._forget(number := sock.fileno())
        self._require(number, service, client)
        self._sockets[number] = sock, service, client
        self._shares.count(service, client, 1)

    def require_another(self, sock: socket.socket, service: str, client: str = "") -> None:
        """Raises RefusedError unless a second socket may be made for this one's client."""
        try:
            os.close(number := os.dup(sock.fileno()))
        except OSError:
            number = self._shares.limit
        self._require(number, service, client)

    def _require(self, number: int, service: str, client: str) -> None:
        shares, free = self._shares, self._shares.limit - number
        if not shares.has_room(service, client, free) and time.monotonic() >= self._recount_at:
            self._recount_at = time.monotonic() + RECOUNT_EVERY_S
            for closed in [n for n, (sock, _, _) in self._sockets.items() if sock.fileno() < 0]:
                self._forget(closed)
        if not shares.has_room(service, client, free):
            raise shares.refusal(service)

    def _forget(self, number: int) -> None:
        if entry := self._sockets.pop(number, None):
            self._shares.release(*entry[1:])
