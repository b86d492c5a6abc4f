"""The overlay as this node sees it: gossip, decoded and checked."""

import logging
import time
from collections.abc import Mapping, Sequence
from itertools import pairwise

from overlane.mesh.base_view import BaseView
from overlane.mesh.link_graph import LinkGraph
from overlane.mesh.node import Node
from overlane.model.base import M, from_peer
from overlane.model.catalog import NodeState
from overlane.model.records import Profile, Usage
from overlane.policy.routing import Graph, Router
from overlane.runtime.events import EventLog
from overlane.runtime.topic import Topic
from overlane.state.catalog import LiveCatalog
from overlane_protocol import codec, link, reach
from overlane_protocol.envelope import RejectedError
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import Item, Member, Record, Status
from overlane_protocol.reach import Way


class View(BaseView):
    """Keeps the nodes and the graph of their links as gossip has them."""

    def __init__(
        self, gossip: Gossip, changes: Topic[Item], catalog: LiveCatalog, events: EventLog
    ) -> None:
        super().__init__(gossip.replica.name)
        self.updated: Topic[Member | Record] = Topic()  # after the view has taken it in
        self._gossip = gossip
        self._credentials = gossip.credentials
        self._events = events
        self._graph = LinkGraph()
        self._own_links_stale = True
        self._deadlines: dict[str, float] = {}
        changes.subscribe(self._apply)
        catalog.changed.subscribe(lambda: self._set_out_of_service(catalog.nodes))

    def member(self, name: str) -> Member | None:
        return node.member if (node := self.nodes.get(name)) else None

    @property
    def locked(self) -> bool:
        return self._credentials.catalog is not None

    def may_plan(self, name: str) -> bool:
        certificate = self._credentials.certificate_of(name)
        return certificate.plans if certificate else not self.locked

    def _set_out_of_service(self, states: Mapping[str, NodeState]) -> None:
        """Deadlines run on this node's own clock, from when it hears of them."""
        if states != self.out_of_service:
            self._deadlines = {
                name: self._deadlines[name]
                if self.out_of_service.get(name) == state
                else time.monotonic() + state.deadline_s
                for name, state in states.items()
            }
            changed = self.out_of_service.keys() ^ states.keys()
            self.out_of_service = dict(states)
            for name in changed & self.nodes.keys():
                self._index_instances(self.nodes[name])
            self._invalidate()

    def past_deadline(self, name: str) -> bool:
        return name in self._deadlines and time.monotonic() >= self._deadlines[name]

    def section(self, name: str, section: str, model: type[M]) -> M | None:
        """A section of a node's record, unless it is absent or invalid."""
        record = self._gossip.replica.records.get(name, {}).get(section)
        try:
            return from_peer(model, codec.unpack(record.payload)) if record else None
        except (ValueError, RejectedError):
            self._gossip.rejected["bad_value"] += 1
            return None

    @property
    def graph(self) -> Graph:
        """The usable links: measured by one end at least, and called down by neither."""
        if self._own_links_stale:
            self._own_links_stale = False
            # In a large overlay this node has measured more links than it publishes.
            links, way_to = self._gossip.pinger.links, self._gossip.publisher.way_to
            measured = {
                name: each.quality
                for name, each in links.items()
                if each.up and way_to(name) not in (None, Way.UDP_ONLY)
            }
            if me := self.nodes.get(self.name):
                self._graph.update(self.name, {**measured, **me.links}, me.udp_only)
        return self._graph.edges

    def way(self, a: str, b: str) -> Way:
        """How the link between two members works, if there is one."""
        ends = (self.nodes[x].reach.ways.get(y, Way.DIRECT) for x, y in ((a, b), (b, a)))
        return max(ends) if a in self.nodes and b in self.nodes else Way.DIRECT

    def control_path(self, target: str, preferred: tuple[str, ...] = ()) -> tuple[str, ...]:
        """The path for a call. It may use a draining relay, as lanes that cannot leave need it."""
        if preferred and self.passes_tcp(preferred):
            return preferred
        route = self.router().route(target)
        if route is None and self.out_of_service:
            route = Router(self.graph, self.name, self.can_forward).route(target)
        return route.path if route else (self.name, target)

    def passes_tcp(self, path: Sequence[str]) -> bool:
        return all(self.way(a, b) is not Way.UDP_ONLY for a, b in pairwise(path))

    def why_broken(self, path: Sequence[str]) -> str | None:
        """What is known to be wrong with a path. A link that nobody has tried is not."""
        for name in path:
            if name in self.nodes and not self.is_present(name):
                return f"{name} is gone"
        for a, b in pairwise(path):
            for end, other in ((a, b), (b, a)):
                if end in self.nodes and self.nodes[end].links.get(other, True) is None:
                    return f"the link from {a} to {b} is down"
        return None

    def is_cut_off(self, name: str) -> bool:
        """Whether no call can reach it from here. Others reach it, so it is not dying."""
        if self.why_broken((self.name, name)) is None or not self.graph.get(name):
            return False
        return len(self.control_path(name)) == 2

    def _apply(self, item: Item) -> None:
        if isinstance(item, Member):
            self._member_changed(item)
        elif isinstance(item, Record) and (node := self.nodes.get(item.name)):
            self._record_changed(node, item)
        if isinstance(item, Member | Record):
            self.updated.publish(item)

    def _record_changed(self, node: Node, record: Record) -> None:
        """In a locked overlay, another member's role is that of its certificate."""
        name = node.name
        certificate = self._credentials.certificate_of(name) if name != self.name else None
        match record.section:
            case "usage":
                node.usage = self.section(name, "usage", Usage) or node.usage
                if certificate and certificate.role != "server":
                    node.usage = node.usage.model_copy(update={"instances": {}})
                self._index_instances(node)
            case "profile":
                profile = self.section(name, "profile", Profile)
                if profile and certificate:
                    profile = profile.model_copy(update={"role": certificate.role})
                node.profile = profile or node.profile
                self._invalidate()
            case link.SECTION:
                node.links = link.links_in(record)
                self._index_links(node)
            case reach.SECTION:
                node.reach = reach.decode_reach(record.payload)
                self._index_links(node)

    def _index_instances(self, node: Node) -> None:
        reports = node.usage.instances if node.member.present else {}
        self.instances.update(node.name, reports, in_service=node.name not in self.out_of_service)

    def _index_links(self, node: Node) -> None:
        self._graph.update(node.name, node.links if node.member.present else None, node.udp_only)
        self._invalidate()

    def _invalidate(self) -> None:
        self._own_links_stale = True
        self.forget_routes()

    def _member_changed(self, member: Member) -> None:
        node = self.nodes.get(member.name)
        before = node.member if node and node.member.session == member.session else None
        if node and before:
            node.member = member
        else:
            node = self.nodes[member.name] = Node(member)
        if not member.present:  # the replica then forgets the member that departed longest ago
            for name in self.nodes.keys() - self._gossip.replica.members.keys():
                if not self.is_present(name):  # or else news of its departure is still to come
                    del self.nodes[name]
        if before is None or before.present != member.present:
            if member.present:
                node.present_since = time.monotonic()
            self._index_instances(node)
            self._index_links(node)
        if member.name != self.name and (before is None or before.status != member.status):
            self._report_status(member)

    def _report_status(self, member: Member) -> None:
        status = member.status.name.lower()
        what = f"is {status}"
        if member.status is Status.LEFT:
            what = "has lost its certificate" if self.locked and not member.proof else "has left"
        self._events.emit(
            "member",
            f"{member.name} {what}",
            logging.WARNING if member.status is Status.DEAD else logging.INFO,
            node=member.name,
            status=status,
            address=member.address,
        )
