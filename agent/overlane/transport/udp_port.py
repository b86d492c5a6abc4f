"""The agent's UDP socket, shared by gossip and by the sealed datagrams of lanes and probes."""

import asyncio
import socket
import time
from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial

from overlane.runtime.sockets import plain_host
from overlane.transport.emulation import Emulator
from overlane.transport.peers import Peers
from overlane_protocol.address import join_address, split_address
from overlane_protocol.envelope import Purpose, RejectedError, Sealer
from overlane_protocol.keyring import Keyring
from overlane_protocol.messages import Member, Peer

READS_PER_TURN = 64  # of the event loop, so that a flood cannot starve the timers


@lru_cache(maxsize=4096)
def _destination(address: str, family: socket.AddressFamily) -> tuple[str, int]:
    host, port = split_address(address)
    return f"::ffff:{host}" if family == socket.AF_INET6 and ":" not in host else host, port


@lru_cache(maxsize=4096)
def _source_text(source: tuple[str, int]) -> str:
    return join_address(plain_host(source[0]), source[1])


class UdpPort:
    """Owns the socket, counts its bytes, and hands each datagram on by its purpose."""

    def __init__(self, sock: socket.socket, emulator: Emulator | None) -> None:
        self._receivers: dict[int, Callable[[bytes, str], None]] = {}  # by purpose
        self.sent_bytes: Counter[int] = Counter()
        self.received_bytes: Counter[int] = Counter()
        self.family = sock.family
        self._sock = sock
        self._emulator = emulator

    def listen(self, purpose: Purpose, receive: Callable[[bytes, str], None]) -> None:
        """`receive` gets the datagram and its source address."""
        self._receivers[purpose] = receive

    def start(self) -> None:
        asyncio.get_running_loop().add_reader(self._sock.fileno(), self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._sock.fileno())
        self._sock.close()

    def send(self, to: Peer | Member, data: bytes) -> None:
        self.sent_bytes[data[1]] += len(data)
        if self._emulator is None or not to.name:  # a join attempt has no named peer yet
            self._transmit(to.address, data)
        else:
            self._emulator.send(to.name, partial(self._transmit, to.address, data))

    def _transmit(self, address: str, data: bytes) -> None:
        try:
            self._sock.sendto(data, _destination(address, self.family))
        except OSError:
            return  # no route, or a full buffer: to the protocol it is loss like any other

    def _read(self) -> None:
        for _ in range(READS_PER_TURN):
            try:
                data, source = self._sock.recvfrom(2048)
            except OSError:
                return
            purpose = data[1] if len(data) > 1 and data[1] in self._receivers else Purpose.GOSSIP
            self.received_bytes[purpose] += len(data)
            self._receivers[purpose](data, _source_text(source))


class SealedUdp:
    """Owns a sealer for each purpose. What it or a receiver rejects is counted and dropped."""

    def __init__(
        self, port: UdpPort, peers: Peers, keyring: Keyring, session: bytes, rejected: Counter[str]
    ) -> None:
        self._port = port
        self._peers = peers
        self._rejected = rejected
        self._sealers = {
            purpose: Sealer(keyring, session, purpose)
            for purpose in (Purpose.FLOW, Purpose.PATH, Purpose.LINK)
        }
        peers.links_changed.subscribe(self._retire_silent)  # as they do at every restart

    def rekey(self, keyring: Keyring) -> None:
        for sealer in self._sealers.values():
            sealer.rekey(keyring)

    def send(self, peer: str, purpose: Purpose, body: bytes) -> None:
        if member := self._peers.member(peer):
            self._port.send(member, self._sealers[purpose].seal(member.session, body))

    def listen(self, purpose: Purpose, receive: Callable[[bytes, bytes], None]) -> None:
        """`receive` gets the sender's session, and the body."""
        sealer = self._sealers[purpose]

        def received(data: bytes, source: str) -> None:
            try:
                session, for_me, body = sealer.open(data)
                if not for_me:
                    raise RejectedError("misaddressed")
                receive(session, body)
            except RejectedError as error:
                self._rejected[error.reason] += 1

        self._port.listen(purpose, received)

    def _retire_silent(self) -> None:
        for sealer in self._sealers.values():
            sealer.retire_silent(time.monotonic())
