"""SWIM's dissemination, by a direct push to every member instead of on the back of pings."""

import math
from collections.abc import Iterable, Mapping
from random import Random

from overlane_protocol import codec
from overlane_protocol.link import SECTION, LinkEstimator, Links, links_in
from overlane_protocol.messages import MAX_PAYLOAD_BYTES, Forward, Message
from overlane_protocol.replica import Replica
from overlane_protocol.send_queue import SendQueue

MAX_HOPS = 8  # ends a loop between nodes whose published links disagree
NAMES_PER_FORWARD = 32  # half of what a receiver accepts
ROUTE_CACHE_S = 0.5  # a search reads every member's links, which is too costly for each message


class Disseminator:
    """Sends a message to members, through neighbours where there is no direct link."""

    def __init__(
        self,
        replica: Replica,
        links: Mapping[str, LinkEstimator],
        send_queue: SendQueue,
        random: Random,
    ) -> None:
        self._now = 0.0
        self._replica = replica
        self._links = links
        self._send_queue = send_queue
        self._random = random
        self._first_hops: dict[str, str] = {}
        self._searched_at = -math.inf

    def tick(self, now: float) -> None:
        self._now = now

    def broadcast(self, message: Message) -> None:
        self.deliver(self._replica.others, message)

    def deliver(self, names: Iterable[str], message: Message, hops_left: int = MAX_HOPS) -> None:
        others = self._replica.others
        members = [others[name] for name in names if name in others]
        self._send_queue.send_all((member.peer for member in members), message)
        detours: dict[str, list[str]] = {}
        for member in members:
            link = self._links.get(member.name)
            if link and link.down and hops_left and (hop := self.first_hop(member.name)):
                detours.setdefault(hop, []).append(member.name)
        if detours and len(encoded := codec.encode(message)) <= MAX_PAYLOAD_BYTES:
            for hop, beyond in detours.items():
                for start in range(0, len(beyond), NAMES_PER_FORWARD):
                    some = tuple(beyond[start : start + NAMES_PER_FORWARD])
                    self._send_queue.send(others[hop].peer, Forward(some, hops_left - 1, encoded))

    def first_hop(self, name: str) -> str | None:
        """The neighbour through which published links lead to a member, if any do."""
        if self._now - self._searched_at > ROUTE_CACHE_S:
            self._searched_at = self._now
            self._first_hops = self._search_first_hops()
        hop = self._first_hops.get(name)
        return hop if hop in self._replica.others else None

    def neighbours(self) -> list[str]:
        return [name for name, link in self._links.items() if link.up]

    def links_of(self, name: str) -> Links:
        record = self._replica.records.get(name, {}).get(SECTION)
        return links_in(record) if record else {}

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
