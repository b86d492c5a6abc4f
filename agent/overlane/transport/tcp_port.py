"""The agent's TCP port: dials channels, answers those that end here, and relays the rest."""

import asyncio
import logging
import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable

from overlane.errors import UnreachableError
from overlane.runtime.sockets import Acceptor, start_connecting
from overlane.runtime.tasks import Tasks
from overlane.transport.certificates import tls_contexts
from overlane.transport.channel import Channel
from overlane.transport.emulation import Emulator
from overlane.transport.peers import Path, Peers
from overlane.transport.splice import Splice
from overlane.transport.tcp_sender import TcpSender
from overlane_protocol.calls import ChannelAssignment
from overlane_protocol.envelope import Purpose, RejectedError, Sealer
from overlane_protocol.frames import (
    MAX_HEADER_BYTES,
    ChannelHeader,
    Frame,
    Kind,
    decode_header,
    encode_header,
)
from overlane_protocol.keyring import Keyring

SWEEP_S = 2.0  # also the interval between keepalives
HEADER_TIMEOUT_S = 5.0  # a member sends its header at once; this allows for a few losses
SILENCE_S = 10.0  # five keepalives; gossip usually finds a broken link first
REKEY_GRACE_S = 3.0  # for calls in progress, such as the removal itself, to finish
IDLE_S = 120.0  # a warm channel saves the next lane a handshake
MAX_UNAUTHENTICATED = 256  # connections that have not yet sent a sealed header
MAX_CHANNELS = 4096  # relayed ones included; each costs descriptors and buffers

log = logging.getLogger(__name__)


class TcpPort:
    """Owns the listening socket, every channel that ends here, and the splices that it relays."""

    def __init__(
        self,
        peers: Peers,
        session: bytes,
        keyring: Keyring,
        emulator: Emulator | None,
        rejected: Counter[str],
        tasks: Tasks,
    ) -> None:
        self._handlers: dict[int, Callable[[Channel, Frame], None]] = {}  # by kind of frame
        self.channels: set[Channel] = set()
        self.senders: dict[Channel | Splice, list[TcpSender]] = {}
        self._peers = peers
        self._emulator = emulator
        self._rejected = rejected
        self._tasks = tasks
        self._sealer = Sealer(keyring, session, Purpose.CHANNEL)
        self._dialling, self._answering = tls_contexts(peers.name, keyring)
        self._key_ids = set(keyring.keys)
        self._warm: dict[tuple[Path, str, bool], Channel] = {}
        self._unauthenticated: dict[socket.socket, asyncio.Task[None]] = {}  # oldest first
        self._relays: dict[Splice, tuple[int, float]] = {}  # bytes moved, and since when
        self._relayed_bytes = 0  # by relays that have closed
        peers.links_changed.subscribe(self._drop_broken)

    @property
    def relayed_bytes(self) -> int:
        return self._relayed_bytes + sum(splice.transferred_bytes for splice in self._relays)

    def listen(self, kind: Kind, handler: Callable[[Channel, Frame], None]) -> None:
        """The handler gets the frames of that kind that belong to no known stream or call."""
        self._handlers[kind] = handler

    def start(self, listener: socket.socket) -> None:
        self._acceptor = Acceptor(listener, self._accepted)
        self._tasks.every(SWEEP_S, self._sweep)

    def close(self) -> None:
        self._acceptor.close()
        for channel in list(self.channels):
            channel.close("this agent is stopping")
        for splice in list(self._relays):
            splice.reset()

    def rekey(self, keyring: Keyring) -> None:
        if self._key_ids - keyring.keys.keys():
            # A holder of the removed key must not stay on a channel. Streams move unaided.
            self._warm.clear()
            for channel in self.channels:
                asyncio.get_running_loop().call_later(
                    REKEY_GRACE_S, channel.close, "a key was removed"
                )
        self._key_ids = set(keyring.keys)
        self._sealer.rekey(keyring)
        self._dialling, self._answering = tls_contexts(self._peers.name, keyring)

    def channel(self, path: Path, service: str = "", *, bulk: bool = False) -> Channel:
        """A warm, shared channel along the path.

        Calls have one, each service has one, and so have its transfers that could get no channel
        of their own. None of these queues behind another.
        """
        channel = self._warm.get((path, service, bulk))
        if channel is None:
            channel = self._warm[path, service, bulk] = self.dial(path, service)
        channel.used_at = asyncio.get_running_loop().time()
        return channel

    def dial(self, path: Path, service: str) -> Channel:
        header = ChannelHeader(path, service, secrets.randbits(62))
        try:
            sock, sealed = self._connect(header, path[1])
        except OSError as error:
            raise UnreachableError(f"cannot reach {path[1]}: {error.strerror}") from None
        return self._add_channel(sock, header, sealed)

    def share_instead(self, shared: Channel, other: Channel) -> bool:
        """Puts another channel in the place of a service's shared one, if it still is that."""
        key = shared.path, shared.header.service, False
        if self._warm.get(key) is not shared:
            return False
        self._warm[key] = other
        return True

    def assign(self, ingress: str, assignment: ChannelAssignment) -> None:
        for senders in self.senders.values():
            for sender in senders:
                if (sender.header.id, sender.header.path[0]) == (assignment.channel_id, ingress):
                    sender.reservation, sender.assigned_at = (
                        assignment.reservation,
                        time.monotonic(),
                    )

    def _drop_broken(self) -> None:
        """Closes channels across a link or member that is known to be gone."""
        for channel in list(self.channels):
            if why := self._peers.why_broken(channel.path):
                channel.close(why)

    def _connect(self, header: ChannelHeader, hop: str) -> tuple[socket.socket, bytes]:
        member = self._peers.member(hop)
        if member is None or not member.present:
            raise OSError(0, "it is not a member")
        if len(self.channels) + len(self._relays) >= MAX_CHANNELS:
            raise OSError(0, f"this node has its limit of {MAX_CHANNELS} channels")
        sock = start_connecting(member.address)
        if self._emulator is not None:
            sock = self._emulator.wrap(hop, sock)
        sealed = self._sealer.seal(member.session, encode_header(header))
        return sock, len(sealed).to_bytes(2) + sealed

    def _add_channel(
        self, sock: socket.socket, header: ChannelHeader, sealed: bytes | None
    ) -> Channel:
        context = self._answering if sealed is None else self._dialling
        channel = Channel(
            sock,
            header,
            context,
            sealed_header=sealed,
            on_frame=self._dispatch,
            on_close=self._closed,
        )
        self.channels.add(channel)
        self._note_senders(channel, header, {header.path[1 if sealed else -2]: sock})
        return channel

    def _note_senders(
        self, owner: Channel | Splice, header: ChannelHeader, toward: dict[str, socket.socket]
    ) -> None:
        if self._emulator is None:  # what the kernel says of an emulated link means nothing
            self.senders[owner] = [TcpSender(sock, peer, header) for peer, sock in toward.items()]

    def _dispatch(self, channel: Channel, frame: Frame) -> None:
        if frame.kind == Kind.KEEPALIVE and not channel.dialled:
            channel.send(Kind.KEEPALIVE)
        elif handler := self._handlers.get(frame.kind):
            handler(channel, frame)

    def _closed(self, channel: Channel, why: str) -> None:
        log.debug("the channel %s closed: %s", " > ".join(channel.path), why)
        self.channels.discard(channel)
        self.senders.pop(channel, None)
        if channel.dialled:
            self._warm = {key: warm for key, warm in self._warm.items() if warm is not channel}

    def _accepted(self, sock: socket.socket, host: str) -> None:
        if len(self._unauthenticated) >= MAX_UNAUTHENTICATED:
            # The oldest goes, so that idle connections cannot lock members out.
            self._rejected["too_many"] += 1
            self._unauthenticated.pop(next(iter(self._unauthenticated))).cancel()
        task = self._unauthenticated[sock] = self._tasks.spawn(self._authenticate(sock))
        task.add_done_callback(lambda _: sock.close() if task.cancelled() else None)

    async def _authenticate(self, sock: socket.socket) -> None:
        try:
            async with asyncio.timeout(HEADER_TIMEOUT_S):
                header = await self._read_header(sock)
                if header.path[-1] == self._peers.name:
                    self._add_channel(sock, header, None)
                else:
                    await self._relay(sock, header)
        except RejectedError as error:
            self._rejected[error.reason] += 1
            sock.close()
        except OSError:  # a time-out too
            sock.close()
        finally:
            self._unauthenticated.pop(sock, None)

    async def _read_header(self, sock: socket.socket) -> ChannelHeader:
        length = int.from_bytes(await _read_exactly(sock, 2))
        if length > MAX_HEADER_BYTES:
            raise RejectedError("malformed")
        opened = self._sealer.open(await _read_exactly(sock, length))
        header = decode_header(opened.body)
        if not opened.for_me or self._peers.name not in header.path[1:]:
            raise RejectedError("misaddressed")
        return header

    async def _relay(self, sock: socket.socket, header: ChannelHeader) -> None:
        if not self._peers.can_forward(self._peers.name):
            raise RejectedError("misaddressed")
        here = header.path.index(self._peers.name)
        before, after = header.path[here - 1], header.path[here + 1]
        onward, sealed = self._connect(header, after)
        loop = asyncio.get_running_loop()
        try:
            await loop.sock_sendall(onward, sealed)
        except BaseException:
            onward.close()
            raise
        splice = Splice(sock, onward, self._relay_closed)
        self._relays[splice] = 0, loop.time()
        self._note_senders(splice, header, {before: sock, after: onward})

    def _relay_closed(self, splice: Splice) -> None:
        del self._relays[splice]
        self.senders.pop(splice, None)
        self._relayed_bytes += splice.transferred_bytes

    def _sweep(self) -> None:
        now = asyncio.get_running_loop().time()
        self._sealer.retire_silent(now)
        for channel in list(self.channels):
            if channel.receivers:
                channel.used_at = now
            if now - channel.heard_at > SILENCE_S:
                channel.close("it fell silent")
            elif channel.dialled and now - channel.used_at > IDLE_S:
                channel.close("it was idle")
            elif channel.dialled:
                channel.send(Kind.KEEPALIVE)
        for splice, (transferred_bytes, since) in list(self._relays.items()):
            if splice.transferred_bytes != transferred_bytes:
                self._relays[splice] = splice.transferred_bytes, now
            elif now - since > 2 * SILENCE_S:
                splice.reset()


async def _read_exactly(sock: socket.socket, count: int) -> bytes:
    """Reads no further, because what follows the header is spliced or belongs to TLS."""
    data = b""
    while len(data) < count:
        more = await asyncio.get_running_loop().sock_recv(sock, count - len(data))
        if not more:
            raise ConnectionResetError
        data += more
    return data
