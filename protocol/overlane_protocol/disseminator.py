"""SWIM's dissemination, by a direct push to every member instead of on the back of pings."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from random import Random
from typing import NamedTuple

from overlane_protocol import codec
from overlane_protocol.envelope import RejectedError
from overlane_protocol.link import SECTION, LinkEstimator, Links, links_in
from overlane_protocol.messages import (
    MAX_PAYLOAD_BYTES,
    Forward,
    Forwardable,
    Message,
    PunchRequest,
)
from overlane_protocol.replica import Replica
from overlane_protocol.send_queue import SendQueue
from overlane_protocol.traversal import Traversal

MAX_HOPS = 8  # ends a loop between nodes whose published links disagree
NAMES_PER_FORWARD = 32  # half of what a receiver accepts
ROUTE_CACHE_S = 0.5  # a search reads every member's links, which is too costly for each message
HOLD_S = 0.6  # for a member's address to be proved: two challenges across the globe
MAX_HELD = 16  # messages for one member: its whole record; anti-entropy delivers any others


class _Held(NamedTuple):
    """The messages that wait for a way to one member, each with its hops left."""

    until: float
    messages: deque[tuple[Message, int]]


class Disseminator:
    """Sends a message to members, through neighbours where there is no direct link."""

    def __init__(
        self,
        replica: Replica,
        links: Mapping[str, LinkEstimator],
        traversal: Traversal,
        send_queue: SendQueue,
        random: Random,
    ) -> None:
        self._now = 0.0
        self._replica = replica
        self._links = links
        self._traversal = traversal
        self._send_queue = send_queue
        self._random = random
        self._held: dict[str, _Held] = {}  # oldest first
        self._first_hops: dict[str, str] = {}
        self._searched_at = -math.inf

    def tick(self, now: float) -> None:
        self._now = now
        while self._held and (oldest := next(iter(self._held.items())))[1].until <= now:
            name, held = oldest
            del self._held[name]
            if hop := self._detour(name):
                for message, hops_left in held.messages:
                    self._forward({hop: [name]}, message, hops_left)

    def broadcast(self, message: Message) -> None:
        self.deliver(self._replica.others, message)

    def deliver(self, names: Iterable[str], message: Message, hops_left: int = MAX_HOPS) -> None:
        peers, direct = self._traversal.peers, []
        detours: dict[str, list[str]] = {}
        for name in names:
            link, peer = self._links.get(name), peers.get(name)
            down = link is not None and link.down
            if peer:
                direct.append(peer)
            if (peer and not down) or name not in self._replica.others:
                continue
            # A hole in a NAT takes traffic to keep open, so none is made for gossip alone.
            nat = self._traversal.behind_nat(name)
            if (down or nat) and (hop := self._detour(name)):
                detours.setdefault(hop, []).append(name)
            elif not peer:
                self._hold(name, message, hops_left)
                if not nat:
                    self._traversal.want(name, self._now)
        self._send_queue.send_all(direct, message)
        self._forward(detours, message, hops_left)

    def pass_on(self, forward: Forward) -> None:
        message = codec.decode(codec.unpack(forward.message))
        if not isinstance(message, Forwardable):
            raise RejectedError("unauthorised")
        self.deliver(forward.names, message, forward.hops_left)

    def release(self, name: str) -> None:
        """Sends what has waited for the member's address."""
        if name in self._traversal.peers and (held := self._held.pop(name, None)):
            self._traversal.send(name, *(message for message, _ in held.messages))

    def request_punch(self, name: str) -> None:
        if hop := self._detour(name):
            self._forward({hop: [name]}, PunchRequest(self._replica.name), MAX_HOPS)

    def first_hop(self, name: str) -> str | None:
        """The neighbour through which published links lead to a member, if any do."""
        if self._now - self._searched_at > ROUTE_CACHE_S:
            self._searched_at = self._now
            self._first_hops = self._search_first_hops()
        # In a large overlay a home does not publish its links to all that depend on it.
        reach = self._traversal.reach_of(name)
        homes = [x for x in reach.homes if self.links_of(x).get(name, True)] if reach else []
        near = [x for x in homes if (link := self._links.get(x)) and link.up and not link.misses]
        hops = (*near, *(self._first_hops.get(x) for x in (name, *homes)))
        return next((hop for hop in hops if hop in self._replica.others), None)

    def neighbours(self) -> list[str]:
        return [name for name, link in self._links.items() if link.up]

    def links_of(self, name: str) -> Links:
        record = self._replica.records.get(name, {}).get(SECTION)
        return links_in(record) if record else {}

    def _detour(self, name: str) -> str | None:
        hop = self.first_hop(name)
        return hop if hop != name else None

    def _hold(self, name: str, message: Message, hops_left: int) -> None:
        if name not in self._held:
            self._held[name] = _Held(self._now + HOLD_S, deque(maxlen=MAX_HELD))
        self._held[name].messages.append((message, hops_left))

    def _forward(self, detours: dict[str, list[str]], message: Message, hops_left: int) -> None:
        if not (detours and hops_left) or len(encoded := codec.encode(message)) > MAX_PAYLOAD_BYTES:
            return
        for hop, beyond in detours.items():
            if isinstance(message, PunchRequest) and self._traversal.reach_of(hop) is None:
                continue  # an older member would not know it
            for start in range(0, len(beyond), NAMES_PER_FORWARD):
                some = tuple(beyond[start : start + NAMES_PER_FORWARD])
                self._traversal.send(hop, Forward(some, hops_left - 1, encoded))

    def _search_first_hops(self) -> dict[str, str]:
        queue = self.neighbours()
        self._random.shuffle(queue)
        first_hops = {name: name for name in queue}
        for name in queue:
            for beyond, quality in self.links_of(name).items():
                if quality and beyond not in first_hops and beyond in self._replica.others:
                    first_hops[beyond] = first_hops[name]
                    queue.append(beyond)
        return first_hops
