"""The gossip messages that wait to be sent."""

from collections.abc import Iterable, Iterator
from random import Random

from overlane_protocol import codec
from overlane_protocol.envelope import MAX_DATAGRAM_BYTES, OVERHEAD, Sealer
from overlane_protocol.keyring import Key
from overlane_protocol.messages import Message, Peer


class SendQueue:
    """Packs each peer's messages into as few sealed datagrams as they fit."""

    def __init__(self, name: str, sealer: Sealer, random: Random) -> None:
        self._name = name
        self._sealer = sealer
        self._random = random
        self._max_body_bytes = MAX_DATAGRAM_BYTES - OVERHEAD - len(codec.join_body(name, []))
        self._queued: dict[Peer, list[bytes]] = {}

    def send(self, to: Peer, *messages: Message) -> None:
        queue = self._queued.setdefault(to, [])
        for message in messages:
            queue += self._parts(message)

    def send_all(self, peers: Iterable[Peer], message: Message) -> None:
        parts = self._parts(message)
        for peer in peers:
            self._queued.setdefault(peer, []).extend(parts)

    @property
    def recipients(self) -> Iterable[Peer]:
        return self._queued

    def flush(self, key: Key | None = None) -> list[tuple[Peer, bytes]]:
        """Without a key, each is sealed by the one that this node shares with its recipient."""
        queued, self._queued = self._queued, {}
        return [
            (to, self._sealer.seal(to.session, codec.join_body(self._name, batch), key))
            for to, parts in queued.items()
            for batch in self._batches(dict.fromkeys(parts))
        ]

    def _parts(self, message: Message) -> list[bytes]:
        encoded = codec.encode(message)
        if len(encoded) <= self._max_body_bytes:
            return [encoded]
        parts = [codec.encode(fragment) for fragment in codec.fragments(encoded)]
        # A full socket buffer drops the tail of a burst; let it be another tail each time.
        self._random.shuffle(parts)
        return parts

    def _batches(self, parts: Iterable[bytes]) -> Iterator[list[bytes]]:
        batch: list[bytes] = []
        size = 0
        for part in parts:
            if size + len(part) > self._max_body_bytes:
                yield batch
                batch, size = [], 0
            batch.append(part)
            size += len(part)
        yield batch
