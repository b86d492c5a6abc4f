"""Keeping every deletion for as long as a member of an earlier release is present."""

from overlane.mesh.view import View
from overlane_protocol import revisions
from overlane_protocol.entries import Entries
from overlane_protocol.messages import Member, Record


class DeletionPolicy:
    """Follows the members that keep every deletion, and would resend without end those we lack."""

    def __init__(self, view: View, entries: Entries) -> None:
        self._view = view
        self._entries = entries
        self._older: set[str] = set()  # or that have not yet said otherwise
        view.updated.subscribe(self._note_revision)

    def _note_revision(self, item: Member | Record) -> None:
        node = self._view.nodes.get(item.name)
        if node and node.member.present and not node.speaks(revisions.DROPS_DELETIONS):
            self._older.add(item.name)
        else:
            self._older.discard(item.name)
        self._entries.keep_deletions = bool(self._older - {self._view.name})
