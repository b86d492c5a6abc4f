"""The sealed envelope around every datagram and channel header.

Each run of an agent draws a random session. It seals under a key derived for that session, with
a counter as the nonce, so agents that share a cluster key never share a nonce. An envelope names
its recipient's session too: nothing from before a restart can be replayed after it.
"""

import math
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from overlane_protocol.keyring import Key, Keyring

VERSION = 1
REVISION = 4  # of what this release adds within the version; release 1.0 is revision 1
SESSION_BYTES = 8
ANYONE = bytes(SESSION_BYTES)  # the recipient of a join attempt, whose session is unknown
MAX_DATAGRAM_BYTES = 1200  # what QUIC assumes that every path carries (RFC 9000, section 14)
REPLAY_WINDOW = 8192  # counters; a datagram that is overtaken by more is dropped
MAX_SESSIONS = 4096  # twice the most members, so that restarts evict no live session
RETIRE_AFTER_S = 30.0  # of silence; by then nothing that was overtaken is still on its way

# version, purpose, key id, sender's session, recipient's session, counter
_HEADER = struct.Struct("!BB4s8s8sQ")
_NONCE = slice(_HEADER.size - 12, _HEADER.size)
OVERHEAD = _HEADER.size + 16  # the GCM tag


class Purpose(IntEnum):
    """Says what an envelope holds. Each purpose has its own key and counter."""

    GOSSIP = 1
    CHANNEL = 2
    FLOW = 3
    PATH = 4
    LINK = 5
    HELLO = 6


class RejectedError(Exception):
    """Bytes from the network were dropped. `reason` is one of a few words, fit for a metric."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class Opened(NamedTuple):
    """An authentic envelope. Unless it is `for_me`, it may be a replay from before a restart."""

    sender: bytes
    for_me: bool
    body: bytes


class ReplayWindow:
    """Accepts each counter once, and in any order within the window."""

    _MASK = (1 << REPLAY_WINDOW) - 1

    def __init__(self, used: int = 0) -> None:
        """Counters up to `used` are refused."""
        self.highest = used
        self._seen = (2 << min(used, REPLAY_WINDOW - 1)) - 1

    def has(self, counter: int) -> bool:
        behind = self.highest - counter
        return behind >= REPLAY_WINDOW or (behind >= 0 and bool(self._seen >> behind & 1))

    def accept(self, counter: int) -> bool:
        behind = self.highest - counter
        if behind < 0:
            self._seen = (self._seen << min(-behind, REPLAY_WINDOW) | 1) & self._MASK
            self.highest = counter
            return True
        if self.has(counter):
            return False
        self._seen |= 1 << behind
        return True


@dataclass
class _SenderState:
    """What a sealer keeps for each session that it has lately heard from."""

    key_id: bytes
    cipher: AESGCM
    window: ReplayWindow
    heard: bool = True  # since silent sessions were last retired


class Sealer:
    """Seals and opens the envelopes of one purpose."""

    def __init__(self, keyring: Keyring, session: bytes, purpose: Purpose) -> None:
        self.session = session
        self._purpose = int(purpose)
        self._counter = 0
        self._senders: dict[bytes, _SenderState] = {}
        self._retired: dict[bytes, int] = {}  # the highest counter of each; oldest first
        self._retire_at = -math.inf
        self.rekey(keyring)

    def rekey(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._key_id = keyring.primary.id
        self._cipher = self._cipher_for(keyring.primary, self.session)

    def seal(self, recipient: bytes, body: bytes) -> bytes:
        self._counter += 1
        header = _HEADER.pack(
            VERSION, self._purpose, self._key_id, self.session, recipient, self._counter
        )
        return header + self._cipher.encrypt(header[_NONCE], body, header)

    def open(self, data: bytes) -> Opened:
        if len(data) < OVERHEAD:
            raise RejectedError("malformed")
        version, purpose, key_id, session, recipient, counter = _HEADER.unpack_from(data)
        if version != VERSION:
            raise RejectedError("version")
        if purpose != self._purpose:
            raise RejectedError("malformed")
        key = self._keyring.keys.get(key_id)
        if key is None:
            raise RejectedError("unknown_key")
        sender = self._senders.get(session)
        if sender is not None and sender.key_id == key_id:
            cipher = sender.cipher
        else:
            cipher = self._cipher_for(key, session)
        header = data[: _HEADER.size]
        try:
            body = cipher.decrypt(header[_NONCE], data[_HEADER.size :], header)
        except InvalidTag:
            raise RejectedError("forged") from None
        # Put back at the end, so that the table retires the longest silent session first.
        sender = self._senders.pop(session, None) or _SenderState(
            key_id, cipher, ReplayWindow(self._retired.pop(session, 0))
        )
        sender.key_id, sender.cipher, sender.heard = key_id, cipher, True
        self._senders[session] = sender
        if len(self._senders) > MAX_SESSIONS:
            self._retire(next(iter(self._senders)))
        if not sender.window.accept(counter):
            raise RejectedError("replayed")
        return Opened(session, recipient == self.session, body)

    def retire_silent(self, now: float) -> None:
        """Frees the cipher and window of each silent session, as every restart leaves one."""
        if now < self._retire_at:
            return
        self._retire_at = now + RETIRE_AFTER_S
        for session, sender in list(self._senders.items()):
            if not sender.heard:
                self._retire(session)
            sender.heard = False

    def _retire(self, session: bytes) -> None:
        """Its highest counter is enough to refuse a replay, and to take it back if it speaks."""
        self._retired[session] = self._senders.pop(session).window.highest
        if len(self._retired) > MAX_SESSIONS:
            del self._retired[next(iter(self._retired))]

    def _cipher_for(self, key: Key, session: bytes) -> AESGCM:
        return AESGCM(key.derive(b"envelope " + bytes([self._purpose]) + session))
