"""Whether this node sees most members. One that is cut off applies no plan on its own."""

import time
from contextlib import suppress

from overlane.mesh.view import View
from overlane.model.catalog import on_standby
from overlane.state.store import Store, StoreError
from overlane_protocol.messages import Status

NAMESPACE = "roll"  # of the store, as release 1.0 named it


class Quorum:
    """Owns the list of expected members, to tell a majority from the small side of a partition.

    It is kept on disk, or a node that restarts alone would count itself a majority.
    """

    def __init__(self, view: View, store: Store, forget_s: float) -> None:
        self._view = view
        self._store = store
        self._forget_s = forget_s
        self._names: set[str] = set()
        self._missed_at: dict[str, float] = {}

    async def load(self) -> None:
        self._names = set((await self._store.documents(NAMESPACE)).get("names", ()))

    async def update(self) -> None:
        now, nodes = time.monotonic(), self._view.nodes
        self._missed_at = {name: self._missed_at.get(name, now) for name in self.missing()}
        names = {name for name, at in self._missed_at.items() if now - at < self._forget_s}
        names |= {name for name, node in nodes.items() if node.member.present}
        if names != self._names:
            self._names = names
            with suppress(StoreError):
                await self._store.put(NAMESPACE, "names", sorted(names))

    def missing(self) -> set[str]:
        """The members that vanished, which excludes those that left or are out of service."""
        view = self._view
        absent = {name for name in self._names if not view.is_present(name)}
        left = {name for name, node in view.nodes.items() if node.member.status is Status.LEFT}
        return absent - left - view.out_of_service.keys()

    def is_majority(self, answered: int | None = None, *, to_add: bool = False) -> bool:
        """Counts the members that are present or, if given, those that `answered` a call.

        `to_add` capacity, the machines that a plan has stopped count too. Or else one failure
        among the few that are left would keep them all stopped.
        """
        view = self._view
        present = sum(1 for _ in view.present())
        standby = on_standby(view.out_of_service)
        stopped = sum(not view.is_present(name) for name in standby) if to_add else 0
        votes = (present if answered is None else answered) + stopped
        return 2 * votes > present + stopped + len(self.missing())
