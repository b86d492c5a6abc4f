"""Gets a TCP connection to a neighbour: by dialling it, being dialled back, or both at once.

The last two are arranged by datagrams. In a simultaneous open each end says from which outside port
it will dial, and each one's SYN opens its own NAT to the other's (RFC 5382, section 4.2).
"""

import asyncio
import errno
import secrets
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from overlane.runtime.sockets import (
    connect,
    notice_breaks,
    outgoing_socket,
    peer_address_of,
    reset_on_close,
)
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic
from overlane.transport.emulation import Emulator
from overlane.transport.hellos import Hellos
from overlane.transport.listener import Listener
from overlane_protocol.address import (
    TUNNEL_FROM,
    host_of,
    join_address,
    split_address,
    without_prefix,
)
from overlane_protocol.envelope import RejectedError
from overlane_protocol.events import Event, Signal
from overlane_protocol.frames import Hello, Intent
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import DialAnswer, DialRequest, Member
from overlane_protocol.remote import Rank
from overlane_protocol.tcp_checks import Dialling

CONNECT_WITHIN_S = 4.0  # allows for two lost SYNs; then the link is checked, and a stream retries
ASK_AGAIN_S = 0.2  # and two round trips, as the request is a datagram
MAX_HELPING = 256  # connections that are being made because peers asked


class Dialler:
    """Makes connections for this node's channels and checks, and helps peers to make theirs."""

    def __init__(
        self,
        gossip: Gossip,
        events: Topic[Event],
        flush: Callable[[], None],
        listener: Listener,
        hellos: Hellos,
        source_host: str,
        emulator: Emulator | None,
        tasks: Tasks,
    ) -> None:
        self._gossip = gossip
        self._traversal = gossip.traversal
        self._flush = flush
        self._listener = listener
        self._hellos = hellos
        self._source_host = source_host
        self._emulator = emulator
        self._tasks = tasks
        self._dialled_back: dict[tuple[str, int], asyncio.Future[socket.socket]] = {}
        self._answers: dict[tuple[str, int], asyncio.Future[int]] = {}
        self._helping: dict[tuple[str, int], DialAnswer | None] = {}  # all by peer and token
        events.subscribe(self._signalled)
        hellos.listen(Intent.DIAL_BACK, self._take_dialled_back)
        hellos.listen(Intent.CHECK, self._answer_check)

    async def connect(self, name: str) -> socket.socket:
        """By the way that the link's last check found. A failure has the link checked again."""
        try:
            async with asyncio.timeout(CONNECT_WITHIN_S):
                return await self.connect_by(self._way_to(name), name)
        except OSError as error:
            self.doubt(name)
            raise error if error.errno else OSError(errno.ETIMEDOUT, "no answer") from None

    async def connect_by(self, way: Dialling, name: str) -> socket.socket:
        """It waits without end, so the caller sets the time limit."""
        if way is Dialling.DIRECT:
            sock = await self.dial(self.address_of(name))
        elif way is Dialling.BACK:
            sock = await self._have_dialled_back(name)
        else:
            sock = await self._open_simultaneously(name)
        self.watch(sock, name)
        return self._emulator.wrap(name, sock) if self._emulator else sock

    async def dial(self, address: str) -> socket.socket:
        """A plain connection from the address in `bind`, with no time limit."""
        with _closed_on_failure(outgoing_socket(address, self._source_host)) as sock:
            await connect(sock, address)
        return sock

    def is_watched(self, name: str) -> bool:
        """A NAT can forget a connection at any time, and tells neither end."""
        return self._traversal.behind_nat(name)

    def watch(self, sock: socket.socket, name: str) -> None:
        if self.is_watched(name):
            notice_breaks(sock, self.rtt_s(name))

    def doubt(self, name: str) -> None:
        self._gossip.tcp_checks.doubt(name)

    def address_of(self, name: str) -> str:
        """The one that datagrams have proved, unless they come by the member's own tunnel."""
        peer, member = self._traversal.peers.get(name), self._member(name)
        if peer and self._traversal.reach_of(name) and not peer.address.startswith(TUNNEL_FROM):
            return without_prefix(peer.address)
        return member.address

    def rtt_s(self, name: str) -> float:
        link = self._gossip.pinger.links.get(name)
        return link.rtt_ms / 1000 if link and link.up else 0.0

    def _member(self, name: str) -> Member:
        if (member := self._gossip.replica.others.get(name)) is None:
            raise OSError(errno.EHOSTUNREACH, "it is not a member")
        return member

    def _way_to(self, name: str) -> Dialling:
        checked, remote = self._gossip.tcp_checks.result(name), self._traversal.members.get(name)
        if checked is not None and checked is not Dialling.FAILED:
            return checked
        if remote is None or not remote.hidden or remote.rank(remote.current) is Rank.LOCAL:
            return Dialling.DIRECT
        return Dialling.SIMULTANEOUS if self._traversal.exposure.hidden else Dialling.BACK

    async def _have_dialled_back(self, name: str) -> socket.socket:
        key = name, secrets.randbits(62)
        dialled = self._dialled_back[key] = asyncio.Future[socket.socket]()
        try:
            await self._ask(name, DialRequest(key[1], 0), dialled)
        except BaseException:
            if dialled.done():
                dialled.result().close()
            raise
        finally:
            del self._dialled_back[key]
        return dialled.result()

    async def _open_simultaneously(self, name: str) -> socket.socket:
        key, host = (name, secrets.randbits(62)), self._proved_host(name)
        answer = self._answers[key] = asyncio.get_running_loop().create_future()
        try:
            with _closed_on_failure(self._bound_socket(host)) as sock:
                await self._ask(name, DialRequest(key[1], await self._outside_port(sock)), answer)
                await connect(sock, join_address(host, answer.result()))
        finally:
            del self._answers[key]
        return sock

    async def _ask(self, name: str, request: DialRequest, outcome: asyncio.Future[Any]) -> None:
        while not outcome.done():
            self._traversal.want(self._member(name).name, self._gossip.now)
            self._send(name, request)
            await asyncio.wait([outcome], timeout=ASK_AGAIN_S + 2 * self.rtt_s(name))

    def _send(self, name: str, message: DialRequest | DialAnswer) -> None:
        self._traversal.send(name, message)
        self._flush()

    def _proved_host(self, name: str) -> str:
        if (peer := self._traversal.peers.get(name)) is None:
            raise OSError(errno.EHOSTUNREACH, "no direct link leads there")
        return host_of(peer.address)

    def _bound_socket(self, toward: str, port: int = 0) -> socket.socket:
        return outgoing_socket(join_address(toward, 0), self._source_host, shared_port=port)

    async def _outside_port(self, sock: socket.socket) -> int:
        """A NAT that changes ports is asked by a connection from the same port to a home."""
        port: int = sock.getsockname()[1]
        if self._gossip.own_address.keeps_ports or not self._gossip.pinger.homes:
            return port
        home = self._gossip.pinger.homes[0]
        address = self.address_of(home)
        with self._bound_socket(host_of(address), port) as asking:
            reset_on_close(asking, False)  # a reset would end the mapping too soon
            await connect(asking, address)
            seen_at = await self.check_on(asking, home, secrets.randbits(62), address)
        return split_address(seen_at)[1]

    async def check_on(self, sock: socket.socket, name: str, token: int, dialled: str) -> str:
        """Proves that the member is at the far end. Returns the address that it sees."""
        hello = self._hellos.make(self._member(name).session, Intent.CHECK, token, dialled)
        await asyncio.get_running_loop().sock_sendall(sock, hello)
        with suppress(RejectedError):
            if (answer := await self._hellos.read(sock)).token == token and answer.address:
                return answer.address
        raise OSError(errno.EPROTO, "something else answered")

    # For peers

    def _answer_check(self, sock: socket.socket, hello: Hello, session: bytes) -> None:
        with sock:
            reset_on_close(sock, False)
            sock.send(self._hellos.make(session, Intent.CHECK, hello.token, peer_address_of(sock)))
        if hello.name in self._traversal.members:
            self._gossip.own_address.record_check(hello.name, hello.token, hello.address)

    def _take_dialled_back(self, sock: socket.socket, hello: Hello, session: bytes) -> None:
        waiting = self._dialled_back.get((hello.name, hello.token))
        if waiting is None or waiting.done():
            sock.close()
        else:
            waiting.set_result(sock)

    def _signalled(self, event: Event) -> None:
        if not isinstance(event, Signal):
            return
        name, message = event
        key = name, message.token
        if isinstance(message, DialAnswer):
            if (waiting := self._answers.get(key)) and not waiting.done():
                waiting.set_result(message.port)
        elif answer := self._helping.get(key):
            self._send(name, answer)
        elif key not in self._helping and len(self._helping) < MAX_HELPING:
            self._helping[key] = None
            self._tasks.spawn(self._help(name, message))

    async def _help(self, name: str, request: DialRequest) -> None:
        """The connection is then treated as one that the peer had dialled."""
        loop, key = asyncio.get_running_loop(), (name, request.token)
        try:
            async with asyncio.timeout(CONNECT_WITHIN_S):
                make = self._join_simultaneous_open if request.port else self._dial_back
                self._listener.accept(await make(name, request))
        except OSError:
            pass  # the peer gives up by itself
        finally:  # a request that was sent again may still be on its way
            loop.call_later(ASK_AGAIN_S + 2 * self.rtt_s(name), self._helping.pop, key)

    async def _dial_back(self, name: str, request: DialRequest) -> socket.socket:
        address, session = self.address_of(name), self._member(name).session
        with _closed_on_failure(await self.dial(address)) as sock:
            sock.send(self._hellos.make(session, Intent.DIAL_BACK, request.token))
        return sock

    async def _join_simultaneous_open(self, name: str, request: DialRequest) -> socket.socket:
        host = self._proved_host(name)
        with _closed_on_failure(self._bound_socket(host)) as sock:
            answer = DialAnswer(request.token, await self._outside_port(sock))
            self._helping[name, request.token] = answer
            self._send(name, answer)
            # The SYNs should cross on the way, as some routers reset one that comes too early.
            await asyncio.sleep(self.rtt_s(name) / 2)
            await connect(sock, join_address(host, request.port))
        return sock


@contextmanager
def _closed_on_failure(sock: socket.socket) -> Iterator[socket.socket]:
    try:
        yield sock
    except BaseException:
        sock.close()
        raise
