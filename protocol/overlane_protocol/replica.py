"""This node's copy of the shared state: members, their records and the catalog."""

from overlane_protocol.digest import Digest
from overlane_protocol.entries import Entries
from overlane_protocol.messages import Item, Member, Record

MAX_PRESENT = 2048  # four times the largest overlay that is designed for
MAX_DEPARTED = 256  # kept so that stale gossip cannot revive them, and to retry the dead
MAX_SECTIONS = 16  # of one member; leaves room for later releases to add some


class Replica:
    """Stores each item that is newer than the one held, and lists the changes for the agent.

    Departed members stay out of the digest. Nodes forget them at different times, and would
    otherwise send them to each other for ever.
    """

    def __init__(self, me: Member) -> None:
        self.name = me.name
        self.members: dict[str, Member] = {}
        self.others: dict[str, Member] = {}  # those present, except this node
        self.departed: dict[str, Member] = {}  # oldest first
        self.records: dict[str, dict[str, Record]] = {}
        self.digest = Digest()
        self.changes: list[Item] = []
        self.entries = Entries(me.name, me.session, self.digest, self.changes.append)
        self.catalog = self.entries.held
        self.put_member(me)

    @property
    def me(self) -> Member:
        return self.members[self.name]

    def is_present(self, name: str, session: bytes) -> bool:
        """Whether that session of another node is the one that holds the name."""
        return name in self.others and self.others[name].session == session

    def put_member(self, member: Member) -> None:
        name = member.name
        held = self.members.get(name)
        if held is None and len(self.others) >= MAX_PRESENT:
            return
        records = self.records.setdefault(name, {})
        items: list[Item] = [member, *records.values()]
        restarted = held is not None and held.session != member.session
        if restarted or not member.present:
            for item in items:
                self.digest.discard(item)
        if restarted:
            records.clear()
        self.members[name] = member
        self.changes.append(member)
        returned = self.departed.pop(name, None)
        if member.present:
            for item in items if returned and not restarted else items[:1]:
                self.digest.put(item)
            if name != self.name:
                self.others[name] = member
        elif name != self.name:
            self.others.pop(name, None)
            self.departed[name] = member
            if len(self.departed) > MAX_DEPARTED:
                self._forget(next(iter(self.departed)))

    def is_news(self, record: Record) -> bool:
        owner = self.members.get(record.name)
        if owner is None or owner.session != record.session or not owner.present:
            return False
        records = self.records[record.name]
        held = records.get(record.section)
        return record.supersedes(held) if held else len(records) < MAX_SECTIONS

    def put_record(self, record: Record) -> bool:
        if not self.is_news(record):
            return False
        self.records[record.name][record.section] = record
        self.digest.put(record)
        self.changes.append(record)
        return True

    def _forget(self, name: str) -> None:
        del self.departed[name], self.members[name], self.records[name]
