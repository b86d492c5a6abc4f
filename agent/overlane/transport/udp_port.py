"""The agent's UDP socket, shared by gossip and by the sealed datagrams of lanes and probes."""

import asyncio
import socket
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache, partial

from overlane.runtime.datagrams import (
    READS_PER_TURN,
    Ancillary,
    from_same_address,
    note_local_addresses,
)
from overlane.runtime.sockets import plain_host
from overlane.runtime.topic import Topic
from overlane.transport.emulation import Emulator
from overlane.transport.tunnels import Tunnels
from overlane_protocol.address import is_tunnel, join_address, split_address
from overlane_protocol.envelope import MAX_SESSIONS, Opened, Purpose, RejectedError, Sealer
from overlane_protocol.messages import Peer
from overlane_protocol.trust.keychain import Keychain
from overlane_protocol.tunnel import MAX_BYTES


@lru_cache(maxsize=4096)
def _destination(address: str, family: socket.AddressFamily) -> tuple[str, int] | None:
    """None for a tunnel."""
    if is_tunnel(address):
        return None
    host, port = split_address(address)
    return f"::ffff:{host}" if family == socket.AF_INET6 and ":" not in host else host, port


@lru_cache(maxsize=4096)
def _source_text(source: tuple[str, int]) -> str:
    return join_address(plain_host(source[0]), source[1])


class UdpPort:
    """Owns the socket, and hands each datagram on by its purpose.

    A tunnel's datagrams pass through it too, so nothing above can tell the two apart.
    """

    def __init__(self, sock: socket.socket, tunnels: Tunnels, emulator: Emulator | None) -> None:
        self._receivers: dict[bytes, Callable[[bytes, str], None]] = {}  # by purpose
        self.family = sock.family
        self.tunnels = tunnels
        self._sock = sock
        self._emulator = emulator
        self._arrived_at: list[tuple[int, int, bytes]] = []  # of the datagram being handled
        self._send_from: dict[str, Ancillary] = {}  # by the peer's address; oldest first
        note_local_addresses(sock)

    def listen(self, purpose: Purpose, receive: Callable[[bytes, str], None]) -> None:
        """`receive` gets the datagram and its source address."""
        self._receivers[bytes([purpose])] = receive

    def start(self) -> None:
        asyncio.get_running_loop().add_reader(self._sock.fileno(), self._read)
        self.tunnels.start(self._dispatch)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._sock.fileno())
        self._sock.close()
        self.tunnels.close()

    def send(self, to: Peer, data: bytes) -> None:
        if self._emulator is None or not to.name:  # a join attempt has no named peer yet
            self._transmit(to.address, data)
        else:
            self._emulator.send(to.name, partial(self._transmit, to.address, data))

    def keep_local_address(self, source: str) -> None:
        """Sends there from the address that this datagram came to, as a NAT admits no other."""
        if self._arrived_at:
            self._send_from.pop(source, None)
            self._send_from[source] = from_same_address(self._arrived_at)
            if len(self._send_from) > MAX_SESSIONS:
                del self._send_from[next(iter(self._send_from))]

    def _transmit(self, address: str, data: bytes) -> None:
        if (destination := _destination(address, self.family)) is None:
            if self._sock.fileno() >= 0:  # the emulator may have held it until after the close
                self.tunnels.send(address, data)
            return
        try:
            if local := self._send_from.get(address):
                self._sock.sendmsg([data], local, 0, destination)
            else:
                self._sock.sendto(data, destination)
        except BlockingIOError:
            return  # to the protocol it is loss like any other
        except OSError:  # no route, or the local address has gone
            self._send_from.pop(address, None)

    def _read(self) -> None:
        for _ in range(READS_PER_TURN):
            try:
                data, self._arrived_at, _, source = self._sock.recvmsg(MAX_BYTES, 64)
            except OSError:
                break
            self._dispatch(data, _source_text(source))
        self._arrived_at = []

    def _dispatch(self, data: bytes, source: str) -> None:
        """Gossip gets what has no known purpose too, and counts it as rejected."""
        (self._receivers.get(data[1:2]) or self._receivers[bytes([Purpose.GOSSIP])])(data, source)


class SealedUdp:
    """Owns a sealer for each purpose. What it or a receiver rejects is counted and dropped."""

    def __init__(
        self,
        port: UdpPort,
        peers: Mapping[str, Peer],
        links_changed: Topic[()],
        keychain: Keychain,
        rejected: Counter[str],
    ) -> None:
        self._port = port
        self._peers = peers
        self._rejected = rejected
        self._sealers = {
            purpose: Sealer(keychain, keychain.session, purpose)
            for purpose in (Purpose.FLOW, Purpose.PATH, Purpose.LINK)
        }
        links_changed.subscribe(self._retire_silent)  # as they do at every restart

    def send(self, peer: str, purpose: Purpose, body: bytes) -> None:
        if to := self._peers.get(peer):
            self._port.send(to, self._sealers[purpose].seal(to.session, body))

    def listen(self, purpose: Purpose, receive: Callable[[Opened], None]) -> None:
        sealer = self._sealers[purpose]

        def received(data: bytes, source: str) -> None:
            try:
                if not (opened := sealer.open(data)).for_me:
                    raise RejectedError("misaddressed")
                receive(opened)
            except RejectedError as error:
                self._rejected[error.reason] += 1

        self._port.listen(purpose, received)

    def _retire_silent(self) -> None:
        for sealer in self._sealers.values():
            sealer.retire_silent(time.monotonic())
