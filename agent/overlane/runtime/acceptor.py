"""Accepting connections on the event loop, also when the process is out of descriptors."""

import asyncio
import errno
import logging
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar, NamedTuple

from overlane.runtime.sockets import address_of, plain_host, refuse_connection

ACCEPTS_PER_TURN = 32  # of the event loop, so that a burst does not delay open connections
ERROR_EVERY_S = 1.0  # between a port's complaints in the log, and its tries after a failure

log = logging.getLogger(__name__)


class Peer(NamedTuple):
    """Who made a connection. Its socket no longer tells once it has been reset."""

    host: str
    port: int


class Acceptor:
    """Hands each connection of a listening socket, and its peer, to a callback.

    When the process is out of descriptors, a spare one lets it accept and reset each client, which
    would otherwise hang in the backlog.
    """

    _spare: ClassVar[int | None] = None

    def __init__(
        self, sock: socket.socket, accepted: Callable[[socket.socket, Peer], object]
    ) -> None:
        self.address = address_of(sock)
        self._sock = sock
        self._accepted = accepted
        self._loop = asyncio.get_running_loop()
        self._quiet_until = 0.0
        self._watch()

    def close(self) -> None:
        if self._sock.fileno() >= 0:
            self._loop.remove_reader(self._sock.fileno())
            self._sock.close()

    def _watch(self) -> None:
        self._keep_spare()
        if self._sock.fileno() >= 0:
            self._loop.add_reader(self._sock.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(ACCEPTS_PER_TURN):
            try:
                connection, peer = self._sock.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:
                self._cannot_accept(error)
                return
            connection.setblocking(False)
            self._accepted(connection, Peer(plain_host(peer[0]), peer[1]))

    def _cannot_accept(self, error: OSError) -> None:
        if (now := time.monotonic()) >= self._quiet_until:
            self._quiet_until = now + ERROR_EVERY_S
            log.error("cannot accept on %s: %s", self.address, error.strerror)
        if error.errno in (errno.EMFILE, errno.ENFILE) and Acceptor._spare is not None:
            os.close(Acceptor._spare)
            Acceptor._spare = None
            with suppress(OSError):
                refuse_connection(self._sock.accept()[0])
        else:  # the socket stays readable, so stand back
            self._loop.remove_reader(self._sock.fileno())
            self._loop.call_later(ERROR_EVERY_S, self._watch)
        self._keep_spare()

    @staticmethod
    def _keep_spare() -> None:
        if Acceptor._spare is None:
            with suppress(OSError):
                Acceptor._spare = os.open(os.devnull, os.O_RDONLY)
