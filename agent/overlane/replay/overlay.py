"""An overlay in virtual time: the agent's own selection, pricing and accounts, with no sockets.

It differs from a live one in that gossip takes no time, instances start at once, and no lane is
preempted or moved. So a lane stays on a node that goes on standby, as an open connection does.
"""

import math
from collections import Counter
from functools import partial
from typing import NamedTuple

from overlane.errors import not_found
from overlane.hosting.lease_pricer import LeasePricer
from overlane.lanes.host_ranking import HostRanker
from overlane.lanes.host_selection import HostSelector
from overlane.lanes.ingress import Refusal
from overlane.lanes.lease_prices import LeasePriceCache
from overlane.lanes.path_selection import PathSelector
from overlane.lanes.placement import NoHostError, PlacementRequest, refused_path
from overlane.lanes.preferred_paths import PreferredPaths
from overlane.lanes.steering import Preferences
from overlane.mesh.base_view import BaseView
from overlane.mesh.coverage import Coverage
from overlane.mesh.instance_index import InstanceIndex
from overlane.model.catalog import STANDBY, Service
from overlane.model.records import LeaseReports, Profile, Usage
from overlane.policy.selection import NEAREST
from overlane.replay.clock import VirtualClock, run_at_once
from overlane.replay.instances import VirtualInstances
from overlane.replay.nodes import VirtualNode, VirtualView
from overlane.replay.reservations import VirtualReservations
from overlane.replay.scenario import Scenario
from overlane.runtime.slices import unsliced
from overlane.state.catalog_tables import CatalogTables
from overlane.transport.peers import Path
from overlane_protocol import revisions
from overlane_protocol.calls.lanes import LeaseDemand

# At the start leases are priced every second, as by an agent. The interval then doubles up to half
# of the pricer's memory, or pricing would take most of a replay's time.
FIRST_PRICES_S = 1.0
PRICE_EVERY_S = 30.0


class VirtualLane(NamedTuple):
    """A lane that is open until it is given to `VirtualOverlay.close`."""

    id: str
    service: Service
    path: Path


class VirtualOverlay:
    """Wires the parts for every node, opens and closes lanes, and takes a plan's changes."""

    def __init__(self, scenario: Scenario) -> None:
        self._clock = clock = VirtualClock()
        self._catalog = catalog = CatalogTables({}, Counter())
        catalog.services.update(scenario.services)
        catalog.leases.update(scenario.leases)
        self.leases = catalog.leases  # by `lease_name`
        self.standby = catalog.nodes.keys()  # nothing drains in a replay
        self.preferences = {name: Preferences() for name in scenario.nodes}
        self._nodes = {name: self._new_node(name, each) for name, each in scenario.nodes.items()}
        index = InstanceIndex()
        self._views = {
            name: VirtualView(name, self._nodes, scenario.graph, catalog, index)
            for name in self._nodes
        }
        view = next(iter(self._views.values()))  # for what is the same from every node
        coverage = Coverage(view, clock.read, unsliced)
        self._instances = VirtualInstances(self._nodes, catalog.services, view, coverage, clock)
        self._reservations = VirtualReservations(self._nodes, self._instances)
        self._prices = LeasePriceCache(view, catalog)
        self._selectors = {name: self._new_selector(name, coverage) for name in self._nodes}
        self._requests = {
            name: PlacementRequest(service, service.max_rtt_ms, require_profit=True)
            for name, service in catalog.services.items()
        }
        # With no charge to weigh them against, prices would decide nothing.
        self._priced = any(service.charge for service in catalog.services.values())
        self._prices_due_s = 0.0 if self._priced else math.inf
        self._reports: dict[tuple[str, Path, bool], dict[str, list[LeaseDemand]]] = {}  # by owner
        self._instances.sweep()

    def advance(self, now_s: float) -> None:
        """Sets the time, which never goes back, and does the periodic work that is due."""
        self._clock.now_s = now_s
        if now_s >= self._instances.due_s:
            self._instances.sweep()
        if now_s >= self._prices_due_s:
            self._prices_due_s = now_s + min(max(now_s, FIRST_PRICES_S), PRICE_EVERY_S)
            for node in self._nodes.values():
                run_at_once(node.pricer.update_prices())

    async def open(self, ingress: str, service: str) -> VirtualLane | Refusal:
        """It never yields to the event loop."""
        request = self._requests[service]
        try:
            reservation = await self._selectors[ingress].select_once(request)
        except NoHostError as error:
            path = refused_path(self._views[ingress], request.service, error.causes)
            self._count_demand(request.service, path, admitted=False)
            return Refusal(request.service, error.cause, error.causes, path)
        lane = VirtualLane(reservation.id, request.service, reservation.path)
        if self._priced:
            self._count_carried(lane, begins=True)
            self._count_demand(lane.service, lane.path, admitted=True)
        return lane

    def close(self, lane: VirtualLane) -> None:
        if self._reservations.release(lane.id) and self._priced:
            self._count_carried(lane, begins=False)

    def resize(self, name: str, mbps: float) -> None:
        """Lanes beyond the new capacity stay until they end."""
        if name not in self.leases:
            raise not_found("lease", name, self.leases)
        self.leases[name] = self.leases[name].model_copy(update={"capacity_mbps": mbps})
        self._catalog.changed.publish()
        self._price_again()

    def set_standby(self, name: str, standby: bool) -> None:
        node, states = self._node(name), self._catalog.nodes
        if standby == (name in states):
            return
        if standby:
            states[name] = STANDBY
        else:
            del states[name]
        for view in self._views.values():
            view.forget_routes()
        self._instances.index(node)
        self._instances.sweep()

    def usage(self, name: str) -> Usage:
        return self._node(name).usage

    def view(self, ingress: str) -> BaseView:
        for node in self._nodes.values():  # the index's counts of lanes are not kept up otherwise
            self._instances.index(node)
        return self._views[self._node(ingress).name]

    def _node(self, name: str) -> VirtualNode:
        if name not in self._nodes:
            raise not_found("node", name, self._nodes)
        return self._nodes[name]

    def _new_node(self, name: str, profile: Profile) -> VirtualNode:
        """It is of this release, and allows every driver."""
        drivers = {each.run.driver for each in self._catalog.services.values() if each.run.driver}
        update = {"revision": revisions.LATEST, "drivers": tuple(sorted(drivers))}
        able = profile.model_copy(update=update)
        quote = partial(self._quote, name)
        pricer = LeasePricer(name, self._catalog, quote, self._clock.read, unsliced)
        return VirtualNode(name, able, pricer)

    def _new_selector(self, name: str, coverage: Coverage) -> HostSelector:
        view, catalog = self._views[name], self._catalog
        return HostSelector(
            view,
            catalog.services,
            PreferredPaths(view, self.preferences[name]),
            PathSelector(view, self._prices, catalog),
            self._reservations,
            HostRanker(view, coverage, NEAREST),
        )

    def _quote(self, owner: str, reports: LeaseReports) -> None:
        self._prices.set_quotes(owner, reports)

    def _price_again(self) -> None:
        if self._priced:
            self._prices_due_s = self._clock.now_s

    def _count_carried(self, lane: VirtualLane, *, begins: bool) -> None:
        for _, owner, peer, outward in self._prices.leased_hops(lane.path):
            self._nodes[owner].pricer.count_lane(lane.service.name, peer, outward, begins)

    def _count_demand(self, service: Service, path: Path, *, admitted: bool) -> None:
        """Each lane is reported at once, and those on one path are all reported alike."""
        if self._priced:
            if (key := (service.name, path, admitted)) not in self._reports:
                self._prices.count_demand(service, path, admitted=admitted)
                self._reports[key] = self._prices.take_demand()
            for owner, reports in self._reports[key].items():
                self._nodes[owner].pricer.count_demand(path[0], reports)
