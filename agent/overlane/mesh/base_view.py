"""What a choice of host and path reads of the overlay, wherever that knowledge comes from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence, Set

from overlane.errors import not_found
from overlane.mesh.instance_index import InstanceIndex
from overlane.mesh.node import Node
from overlane.model.catalog import NodeState, Service
from overlane.policy.routing import Graph, Router, without
from overlane.runtime.topic import Topic
from overlane_protocol import revisions

MAX_ROUTERS = 64  # one for each set of exclusions; each keeps a search of the graph

Exclusion = str | frozenset[str]  # a relay, or the two ends of a link


class BaseView(ABC):
    """Owns the nodes and cached routers from one of them. Gossip fills it, or else a replay."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.nodes: dict[str, Node] = {}  # the departed too
        self.out_of_service: dict[str, NodeState] = {}  # draining, or on standby
        self.links_changed: Topic[()] = Topic()  # or a profile, or who is present or in service
        self.instances = InstanceIndex()
        self._routers: dict[tuple[frozenset[Exclusion], str], Router] = {}

    @property
    @abstractmethod
    def graph(self) -> Graph:
        """The usable links."""

    def present(self) -> Iterator[Node]:
        return (node for node in self.nodes.values() if node.member.present)

    def present_names(self) -> list[str]:
        return [node.name for node in self.present()]

    def is_present(self, name: str) -> bool:
        return name in self.nodes and self.nodes[name].member.present

    def node(self, name: str) -> Node:
        if name not in self.nodes:
            raise not_found("node", name, self.nodes)
        return self.nodes[name]

    def is_legacy(self, name: str) -> bool:
        """Whether it speaks only what release 1.0 did, or has not yet said otherwise."""
        node = self.nodes.get(name)
        return node is None or not node.speaks(revisions.TRAFFIC)

    def unaware_of(self, service: Service) -> frozenset[str]:
        """The nodes that cannot read its entry, and so can neither admit nor relay its lanes."""
        return frozenset(filter(self.is_legacy, self.nodes if service.protocol == "both" else ()))

    def can_forward(self, name: str) -> bool:
        profile = self.nodes[name].profile
        return profile is not None and profile.role != "edge"

    def accepts_transit(self, name: str) -> bool:
        """Whether new lanes may pass through it."""
        return self.can_forward(name) and name not in self.out_of_service

    def hosts_of(self, service: str) -> Sequence[str]:
        """The nodes in service that have an instance, in an order that all nodes agree on."""
        return self.instances.hosts(service)

    def router(self, avoid: Set[Exclusion] = frozenset(), protocol: str = "tcp") -> Router:
        """Routes from this node that use none of `avoid`."""
        avoid = frozenset(avoid)
        if (avoid, protocol) not in self._routers:
            if len(self._routers) >= MAX_ROUTERS:
                self._routers.clear()
            graph = without(self.graph, [link for link in avoid if isinstance(link, frozenset)])
            self._routers[avoid, protocol] = Router(
                graph, self.name, lambda n: n not in avoid and self.accepts_transit(n), protocol
            )
        return self._routers[avoid, protocol]

    def lease_use_mbps(self, owner: str, peer: str) -> tuple[float, float]:
        """What is reserved away from the owner, and toward it."""
        node = self.nodes.get(owner)
        return node.usage.leases.get(peer, (0.0, 0.0)) if node else (0.0, 0.0)

    def forget_routes(self) -> None:
        self._routers.clear()
        self.links_changed.publish()
