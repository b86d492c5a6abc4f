"""The connections that are not channels. Each begins with a hello, which says what it is for."""

import socket
import time
from collections.abc import Callable

from overlane.transport.listener import Listener, read_envelope, with_length
from overlane_protocol import codec
from overlane_protocol.envelope import ANYONE, Purpose, RejectedError, Sealer, UnknownKeyError
from overlane_protocol.frames import Hello, Intent, decode_hello
from overlane_protocol.trust.keychain import Keychain

Handler = Callable[[socket.socket, Hello, bytes], None]


class Hellos:
    """Seals and opens hellos, and hands each connection on by its intent."""

    def __init__(self, keychain: Keychain, listener: Listener) -> None:
        self._keychain = keychain
        self._sealer = Sealer(keychain, keychain.session, Purpose.HELLO)
        self._handlers: dict[Intent, Handler] = {}
        listener.listen(Purpose.HELLO, self._received)

    def listen(self, intent: Intent, handler: Handler) -> None:
        """The handler gets the socket to keep, the hello and its sender's session."""
        self._handlers[intent] = handler

    def make(self, recipient: bytes, intent: Intent, token: int = 0, address: str = "") -> bytes:
        hello = Hello(intent, self._keychain.name, token, address)
        key = self._keychain.overlay if recipient == ANYONE else None
        return with_length(self._sealer.seal(recipient, codec.pack(hello), key))

    async def read(self, sock: socket.socket) -> Hello:
        return self._open(await read_envelope(sock))[0]

    def _open(self, envelope: bytes) -> tuple[Hello, bytes]:
        self._sealer.retire_silent(time.monotonic())
        try:
            session, for_me, body, key = self._sealer.open(envelope)
        except UnknownKeyError:
            opened = self._sealer.open_stranger(envelope, self._keychain.stranger_keys)
            session, for_me, body, key = opened._replace(for_me=False)
        if not key.speaks_for((hello := decode_hello(body)).name):
            raise RejectedError("unauthorised")
        # A tunnel may lead to a seed, whose session is unknown. Its datagrams are sealed anyway.
        if not for_me and hello.intent is not Intent.TUNNEL:
            raise RejectedError("misaddressed")
        return hello, session

    async def _received(self, sock: socket.socket, envelope: bytes) -> None:
        hello, session = self._open(envelope)
        if session == self._sealer.session:  # a node may be its own seed
            sock.close()
        else:
            self._handlers[hello.intent](sock, hello, session)
