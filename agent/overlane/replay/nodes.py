"""A replay's nodes: the accounts and prices of real ones, with instances that run nothing."""

from dataclasses import dataclass
from functools import cached_property

from overlane.hosting.accounts import Accounts
from overlane.hosting.lease_pricer import LeasePricer
from overlane.mesh.base_view import BaseView
from overlane.mesh.instance_index import InstanceIndex
from overlane.mesh.node import Node
from overlane.model.catalog import Service
from overlane.model.records import InstanceReport, Profile, Usage
from overlane.policy.routing import Graph
from overlane.state.catalog_tables import CatalogTables
from overlane_protocol.messages import Member, Status


@dataclass(eq=False, slots=True)
class VirtualInstance:
    """An instance that is ready as soon as it starts."""

    service: Service
    max_lanes: int | None
    idle_since_s: float
    lanes: int = 0


class VirtualNode(Node):
    """A member that is always alive. Its usage is worked out only when someone reads it."""

    def __init__(self, name: str, profile: Profile, pricer: LeasePricer) -> None:
        super().__init__(Member(name, b"", 0, 0, Status.ALIVE, ""), profile)
        self.pricer = pricer
        self.accounts = Accounts(profile.capacity.limits, pricer.capacity_mbps)
        self.instances: dict[str, list[VirtualInstance]] = {}  # by service, the oldest first
        self.forget_usage()

    def forget_usage(self) -> None:
        self.__dict__.pop("usage", None)

    @cached_property
    def usage(self) -> Usage:  # type: ignore[override]
        return Usage(
            reserved=self.accounts.reserved,
            lanes=self.accounts.lanes,
            leases=self.accounts.use_of_leases(self.pricer.owns),
            instances={name: _report(each) for name, each in self.instances.items()},
        )


def _report(instances: list[VirtualInstance]) -> InstanceReport:
    return InstanceReport(
        status="ready",
        lanes=sum(each.lanes for each in instances),
        count=len(instances),
        full=all(each.lanes == each.max_lanes for each in instances),
    )


class VirtualView(BaseView):
    """One ingress's view of the nodes, which is never stale."""

    def __init__(
        self,
        name: str,
        nodes: dict[str, VirtualNode],
        graph: Graph,
        catalog: CatalogTables,
        instances: InstanceIndex,
    ) -> None:
        super().__init__(name)
        self.nodes.update(nodes)
        self.out_of_service = catalog.nodes
        self.instances = instances
        self._graph = graph
        self._accounts = {name: node.accounts for name, node in nodes.items()}

    @property
    def graph(self) -> Graph:
        return self._graph

    def lease_use_mbps(self, owner: str, peer: str) -> tuple[float, float]:
        return self._accounts[owner].use_of_link(peer)
