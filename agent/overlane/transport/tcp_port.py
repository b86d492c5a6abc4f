"""The agent's channels: dials them, answers those that end here, and relays the rest."""

import asyncio
import logging
import secrets
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass

from overlane.errors import UnreachableError
from overlane.runtime.tasks import Tasks
from overlane.transport.certificates import Tls
from overlane.transport.channel import Channel
from overlane.transport.dialler import Dialler
from overlane.transport.listener import Listener, with_length
from overlane.transport.peers import Path, Peers
from overlane.transport.splice import Splice
from overlane.transport.tcp_sender import TcpSender
from overlane_protocol.calls.lanes import ChannelAssignment
from overlane_protocol.envelope import ANYONE, Purpose, RejectedError, Sealer
from overlane_protocol.events import Event, KeysChanged, Moved
from overlane_protocol.frames import ChannelHeader, Frame, Kind, decode_header, encode_header
from overlane_protocol.trust.credentials import Credentials

SWEEP_S = 2.0  # also the interval between keepalives
DOUBT_S = 1.5 * SWEEP_S  # a keepalive has gone unanswered, so the link is checked for TCP
SILENCE_S = 10.0  # five keepalives; gossip usually finds a broken link first
REKEY_GRACE_S = 3.0  # for calls in progress, such as the removal itself, to finish
IDLE_S = 120.0  # a warm channel saves the next lane a handshake
MAX_CHANNELS = 4096  # relayed ones included; each costs descriptors and buffers

log = logging.getLogger(__name__)


@dataclass
class _Relayed:
    """A channel that passes through this node."""

    neighbours: tuple[str, str]
    since: float  # it has moved no more bytes than these
    transferred_bytes: int = 0


class TcpPort:
    """Owns every channel that ends here, and the splices that it relays."""

    def __init__(
        self,
        peers: Peers,
        credentials: Credentials,
        listener: Listener,
        dialler: Dialler,
        tasks: Tasks,
        *,
        emulated: bool,
    ) -> None:
        self._handlers: dict[int, Callable[[Channel, Frame], None]] = {}  # by kind of frame
        self.channels: set[Channel] = set()
        self.senders: dict[Channel | Splice, list[TcpSender]] = {}
        self._peers = peers
        self._dialler = dialler
        self._emulated = emulated
        self._tasks = tasks
        self._credentials = credentials
        self._sealer = Sealer(credentials.keychain, credentials.keychain.session, Purpose.CHANNEL)
        self._tls = Tls(credentials)
        self._warm: dict[tuple[Path, str, bool], Channel] = {}
        self._relays: dict[Splice, _Relayed] = {}
        self._relays_dialling = 0
        self._relayed_bytes = 0  # by relays that have closed
        peers.links_changed.subscribe(self._drop_broken)
        listener.listen(Purpose.CHANNEL, self._accepted)
        tasks.every(SWEEP_S, self._sweep)

    @property
    def relayed_bytes(self) -> int:
        return self._relayed_bytes + sum(splice.transferred_bytes for splice in self._relays)

    def listen(self, kind: Kind, handler: Callable[[Channel, Frame], None]) -> None:
        """The handler gets the frames of that kind that belong to no known stream or call."""
        self._handlers[kind] = handler

    def close(self) -> None:
        for channel in list(self.channels):
            channel.close("this agent is stopping")
        for splice in list(self._relays):
            splice.reset()

    def rekey(self) -> None:
        former, self._tls = self._tls, Tls(self._credentials)
        if former.shared_key_ids - self._tls.shared_key_ids:
            # A holder of the removed key must not stay on a channel. Streams move unaided.
            self._warm.clear()
            for channel in self.channels:
                asyncio.get_running_loop().call_later(
                    REKEY_GRACE_S, channel.close, "a key was removed"
                )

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
        if why := self._why_not_dial(path[1]):
            raise UnreachableError(f"cannot reach {path[1]}: {why}")
        channel = self._add_channel(header, dialled=True)
        self._tasks.spawn(self._connect(channel))
        return channel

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

    def follow(self, event: Event) -> None:
        if isinstance(event, KeysChanged):
            self.rekey()
        elif isinstance(event, Moved):  # streams resume at once, instead of after a time-out
            for channel in [each for each in self.channels if each.neighbour == event.name]:
                channel.close("an address has changed")
            for splice in [s for s, each in self._relays.items() if event.name in each.neighbours]:
                splice.reset()

    def drop_timed_out(self) -> None:
        """All that a NAT has forgotten go together, or a stream would resume on another of them."""
        is_watched = self._dialler.is_watched
        for owner, senders in list(self.senders.items()):
            if any(is_watched(each.peer) and each.timed_out for each in senders):
                if isinstance(owner, Channel):
                    owner.close("connection timed out")
                else:
                    owner.reset()

    def _drop_broken(self) -> None:
        """Closes channels across a link or member that is known to be gone."""
        for channel in list(self.channels):
            if why := self._peers.why_broken(channel.path):
                channel.close(why)

    def _why_not_dial(self, hop: str) -> str | None:
        if (member := self._peers.member(hop)) is None or not member.present:
            return "it is not a member"
        if len(self.channels) + len(self._relays) + self._relays_dialling >= MAX_CHANNELS:
            return f"this node has its limit of {MAX_CHANNELS} channels"
        return None

    def _seal(self, header: ChannelHeader, hop: str) -> bytes:
        member = self._peers.member(hop)
        return with_length(
            self._sealer.seal(member.session if member else ANYONE, encode_header(header))
        )

    async def _connect(self, channel: Channel) -> None:
        hop = channel.neighbour
        try:
            sock = await self._dialler.connect(hop)
        except OSError as error:
            channel.close(str(error.strerror).lower())
            return
        if channel.closed:
            sock.close()
        else:
            self._note_senders(channel, channel.header, {hop: sock})
            channel.attach(sock, self._seal(channel.header, hop))

    def _add_channel(self, header: ChannelHeader, *, dialled: bool) -> Channel:
        channel = Channel(
            header, self._tls, dialled=dialled, on_frame=self._dispatch, on_close=self._closed
        )
        self.channels.add(channel)
        return channel

    def _note_senders(
        self, owner: Channel | Splice, header: ChannelHeader, toward: dict[str, socket.socket]
    ) -> None:
        if not self._emulated:  # what the kernel says of an emulated link means nothing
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

    async def _accepted(self, sock: socket.socket, envelope: bytes) -> None:
        opened, me = self._sealer.open(envelope), self._peers.name
        header = decode_header(opened.body)
        if not opened.for_me or me not in header.path[1:]:
            raise RejectedError("misaddressed")
        here = header.path.index(me)
        if not opened.key.speaks_for(before := header.path[here - 1]):
            raise RejectedError("unauthorised")
        self._dialler.watch(sock, before)
        if header.path[-1] == me:
            channel = self._add_channel(header, dialled=False)
            self._note_senders(channel, header, {before: sock})
            channel.attach(sock)
        elif not self._peers.can_forward(me):
            raise RejectedError("misaddressed")
        else:
            await self._relay(sock, header, before, header.path[here + 1])

    async def _relay(
        self, sock: socket.socket, header: ChannelHeader, before: str, after: str
    ) -> None:
        if why := self._why_not_dial(after):
            raise OSError(why)
        self._relays_dialling += 1
        try:
            onward = await self._dialler.connect(after)
        finally:
            self._relays_dialling -= 1
        try:
            onward.send(self._seal(header, after))  # a new socket has room for it
        except OSError:
            onward.close()
            raise
        splice = Splice(sock, onward, self._relay_closed)
        self._relays[splice] = _Relayed((before, after), asyncio.get_running_loop().time())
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
            if now - channel.heard_at > DOUBT_S:
                self._dialler.doubt(channel.neighbour)
            if now - channel.heard_at > SILENCE_S:
                channel.close("it fell silent")
            elif channel.dialled and now - channel.used_at > IDLE_S:
                channel.close("it was idle")
            elif channel.dialled:
                channel.send(Kind.KEEPALIVE)
        for splice, relayed in list(self._relays.items()):
            if splice.transferred_bytes != relayed.transferred_bytes:
                relayed.transferred_bytes, relayed.since = splice.transferred_bytes, now
            elif now - relayed.since > 2 * SILENCE_S:
                splice.reset()
            elif now - relayed.since > DOUBT_S:
                for name in relayed.neighbours:
                    self._dialler.doubt(name)
