"""Noticing that a peer has reset a connection which nobody is reading at the moment.

The event loop reports an error only to a reader or a writer. An epoll set that asks for no events
still reports errors, so one such set, itself watched by the loop, covers the paused sockets.
"""

import asyncio
import select
import socket
import sys
from collections.abc import Callable
from weakref import WeakKeyDictionary

REPORTS_PER_TURN = 64  # of the event loop, so that a mass reset does not delay other traffic

if sys.platform == "linux":

    class _Watched:
        """The sockets that are watched on one event loop."""

        def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
            self.callbacks: dict[int, Callable[[], object]] = {}  # by descriptor
            self.epoll = select.epoll()
            loop.add_reader(self.epoll.fileno(), self._report)

        def _report(self) -> None:
            for _ in range(REPORTS_PER_TURN):
                # One at a time, as a callback may close another socket and its number be reused.
                if not (found := self.epoll.poll(0, 1)):
                    return
                fd, events = found[0]
                if events & select.EPOLLERR:  # a hang-up alone is two orderly half-closes
                    self.epoll.unregister(fd)
                    self.callbacks.pop(fd)()

    _by_loop: WeakKeyDictionary[asyncio.AbstractEventLoop, _Watched] = WeakKeyDictionary()

    def watch(sock: socket.socket, callback: Callable[[], object]) -> None:
        """Calls back once if the connection fails, and leaves its data and its error unread.

        Call `unwatch` before the socket is closed or handed on.
        """
        loop = asyncio.get_running_loop()
        watched = _by_loop.get(loop) or _by_loop.setdefault(loop, _Watched(loop))
        if sock.fileno() not in watched.callbacks:
            watched.epoll.register(sock, select.EPOLLET)
        watched.callbacks[sock.fileno()] = callback

    def unwatch(sock: socket.socket) -> None:
        watched = _by_loop.get(asyncio.get_running_loop())
        if watched and watched.callbacks.pop(sock.fileno(), None):
            watched.epoll.unregister(sock)

else:

    def watch(sock: socket.socket, callback: Callable[[], object]) -> None:
        """Without epoll, a reset shows at the next read or write."""

    def unwatch(sock: socket.socket) -> None:
        """Nothing is watched."""
