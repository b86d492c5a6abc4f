"""The sealed envelope around every datagram and channel header.

Each run of an agent draws a random session. It seals under a key derived for that session, with
a counter as the nonce, so agents that share a cluster key never share a nonce. An envelope names
its recipient's session too: nothing from before a restart can be replayed after it.
"""

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from overlane_protocol.keyring import Key

VERSION = 1
SESSION_BYTES = 8
ANYONE = bytes(SESSION_BYTES)  # the recipient of a join attempt, whose session is unknown
MAX_DATAGRAM_BYTES = 1200  # what QUIC assumes that every path carries (RFC 9000, section 14)
REPLAY_WINDOW = 8192  # counters; a datagram that is overtaken by more is dropped
MAX_SESSIONS = 4096  # twice the most members, so that restarts evict no live session
RETIRE_AFTER_S = 30.0  # of silence; by then nothing that was overtaken is still on its way
STRANGERS_REMEMBERED = 1024  # envelopes; the replay of an older one costs a limited answer

# version and purpose, key id, sender's session, recipient's session, counter
_HEADER = struct.Struct("!2s4s8s8sQ")
_NONCE = slice(_HEADER.size - 12, _HEADER.size)
_CLEAR, _SEALED = slice(_HEADER.size), slice(_HEADER.size, None)
_TAG_BYTES = 16
OVERHEAD = _HEADER.size + _TAG_BYTES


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


class UnknownKeyError(RejectedError):
    """An envelope is not under a key that this node shares with its sender."""

    def __init__(self) -> None:
        super().__init__("unknown_key")


class Opened(NamedTuple):
    """An authentic envelope. Unless it is `for_me`, it may be a replay from before a restart."""

    sender: bytes
    for_me: bool
    body: bytes
    key: Key


class Keys(Protocol):
    """Says which key seals an envelope to a session, and which opens one from it."""

    def key_to(self, recipient: bytes) -> Key: ...

    def key_from(self, sender: bytes, key_id: bytes) -> Key | None: ...


class ReplayWindow:
    """Accepts each counter once, and in any order within the window."""

    _MASK = (1 << REPLAY_WINDOW) - 1

    def __init__(self, used: int = 0) -> None:
        """Counters up to `used` are refused."""
        self.highest = used
        self._missing = 0  # a bit for each counter behind the highest; none while all is in order

    def has(self, counter: int) -> bool:
        behind = self.highest - counter
        return behind >= REPLAY_WINDOW or (behind >= 0 and not self._missing >> behind & 1)

    def accept(self, counter: int) -> bool:
        if (gap := counter - self.highest) > 0:
            if gap > 1 or self._missing:
                gap = min(gap, REPLAY_WINDOW)
                self._missing = ((self._missing + 1 << gap) - 2) & self._MASK
            self.highest = counter
            return True
        if self.has(counter):
            return False
        self._missing ^= 1 << -gap
        return True


@dataclass
class _SenderState:
    """What a sealer keeps for each session and key that it has lately heard from."""

    cipher: AESGCM
    window: ReplayWindow
    heard: bool = True  # since silent sessions were last retired


class Sealer:
    """Seals and opens the envelopes of one purpose."""

    def __init__(self, keys: Keys, session: bytes, purpose: Purpose) -> None:
        self.session = session
        self._keys = keys
        self._prefix = bytes([VERSION, purpose])
        self._counter = 0
        self._ciphers: dict[bytes, AESGCM] = {}  # of the keys that sealed lately, by secret
        # By session and key id, so that who has one key cannot spoil the window of another.
        self._senders: dict[bytes, _SenderState] = {}
        self._retired: dict[bytes, int] = {}  # the highest counter of each; oldest first
        self._strangers: dict[bytes, None] = {}  # the tags of their envelopes; oldest first
        self._retire_at = -math.inf

    def seal(self, recipient: bytes, body: bytes, key: Key | None = None) -> bytes:
        key = key or self._keys.key_to(recipient)
        if (cipher := self._ciphers.get(key.secret)) is None:
            cipher = self._ciphers[key.secret] = self._cipher_for(key, self.session)
        self._counter += 1
        header = _HEADER.pack(self._prefix, key.id, self.session, recipient, self._counter)
        return header + cipher.encrypt(header[_NONCE], body, header)

    def open(self, data: bytes) -> Opened:
        key_id, session, recipient, counter = self._read_header(data)
        if (key := self._keys.key_from(session, key_id)) is None:
            raise UnknownKeyError
        sender = self._senders.get(id := session + key_id)
        cipher = sender.cipher if sender else self._cipher_for(key, session)
        body = _decrypt(cipher, data)
        if not (sender and sender.heard):
            sender = self._heard_from(id, cipher)
        if not sender.window.accept(counter):
            raise RejectedError("replayed")
        return Opened(session, recipient == self.session, body, key)

    def open_stranger(self, data: bytes, keys: Mapping[bytes, Key]) -> Opened:
        """With keys that prove nothing. Anyone could claim any counter, so no window is kept."""
        key_id, session, recipient, _ = self._read_header(data)
        if (key := keys.get(key_id)) is None:
            raise UnknownKeyError
        body = _decrypt(self._cipher_for(key, session), data)
        if (tag := data[-_TAG_BYTES:]) in self._strangers:
            raise RejectedError("replayed")
        self._strangers[tag] = None
        if len(self._strangers) > STRANGERS_REMEMBERED:
            del self._strangers[next(iter(self._strangers))]
        return Opened(session, recipient == self.session, body, key)

    def retire_silent(self, now: float) -> None:
        """Frees the cipher and window of each silent session, as every restart leaves one."""
        if now < self._retire_at:
            return
        self._retire_at = now + RETIRE_AFTER_S
        self._ciphers.clear()
        for id, sender in list(self._senders.items()):
            if not sender.heard:
                self._retire(id)
            sender.heard = False

    def _read_header(self, data: bytes) -> tuple[bytes, bytes, bytes, int]:
        if len(data) < OVERHEAD or not data.startswith(self._prefix):
            is_other = len(data) >= OVERHEAD and data[0] != VERSION
            raise RejectedError("version" if is_other else "malformed")
        return _HEADER.unpack_from(data)[1:]

    def _heard_from(self, id: bytes, cipher: AESGCM) -> _SenderState:
        """Puts it at the end of the table, which retires the longest silent session first."""
        former = self._senders.pop(id, None)
        window = former.window if former else ReplayWindow(self._retired.pop(id, 0))
        sender = self._senders[id] = _SenderState(cipher, window)
        if len(self._senders) > MAX_SESSIONS:
            self._retire(next(iter(self._senders)))
        return sender

    def _retire(self, id: bytes) -> None:
        """Its highest counter is enough to refuse a replay, and to take it back if it speaks."""
        self._retired[id] = self._senders.pop(id).window.highest
        if len(self._retired) > MAX_SESSIONS:
            del self._retired[next(iter(self._retired))]

    def _cipher_for(self, key: Key, session: bytes) -> AESGCM:
        return AESGCM(key.derive(b"envelope " + self._prefix[1:] + session))


def _decrypt(cipher: AESGCM, data: bytes) -> bytes:
    try:
        return cipher.decrypt(data[_NONCE], data[_SEALED], data[_CLEAR])
    except InvalidTag:
        raise RejectedError("forged") from None
