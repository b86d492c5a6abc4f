"""Which member arbitrates a room. Every node computes it alike from its view."""

import heapq
from functools import partial, reduce
from operator import xor

from overlane.mesh.view import View
from overlane.policy.selection import rendezvous_rank
from overlane.runtime.topic import Topic
from overlane_protocol import revisions
from overlane_protocol.calls.rooms import RoomId
from overlane_protocol.messages import Member, Record

# A new arbiter must ask every server, so in a large overlay most joins and deaths must change none.
MAX_ARBITERS = 8


class RoomArbiters:
    """Follows the servers that can hold rooms, and the few of them that arbitrate."""

    def __init__(self, view: View) -> None:
        self.servers: dict[str, int] = {}  # with their ranks
        self.names: list[str] = []
        self.term = 0  # rises whenever another member may have arbitrated this node's rooms
        self.changed: Topic[()] = Topic()  # the servers, or the term
        self._view = view
        self._incarnation = 0
        view.updated.subscribe(self._note)
        for name in view.nodes:
            self._update(name)

    @property
    def checksum(self) -> int:
        """Equal on nodes that see the same servers."""
        return reduce(xor, self.servers.values(), 0)

    def of(self, room: RoomId) -> str | None:
        rank = partial(rendezvous_rank, f"{room.service}/{room.name}")
        return min(self.names, key=rank, default=None)

    def _note(self, item: Member | Record) -> None:
        if isinstance(item, Member) or item.section == "profile":
            self._update(item.name)
        if isinstance(item, Member) and item.name == self._view.name:
            before, self._incarnation = self._incarnation, item.incarnation
            if item.incarnation != before:  # it may have been taken for dead
                self.term += 1
                self.changed.publish()

    def _update(self, name: str) -> None:
        profile = self._view.nodes[name].profile if self._view.is_present(name) else None
        able = bool(profile and profile.role == "server" and profile.revision >= revisions.ROOMS)
        if able == (name in self.servers):
            return
        if able:
            self.servers[name] = rendezvous_rank("rooms", name)
        else:
            del self.servers[name]
        names = heapq.nsmallest(MAX_ARBITERS, self.servers, key=self.servers.__getitem__)
        self.term += names != self.names
        self.names = names
        self.changed.publish()
