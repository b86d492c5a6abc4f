"""Keeps this node's `listen` ports as the catalog has them."""

import asyncio
import logging
import time
from collections.abc import Generator, Iterator
from itertools import islice
from typing import NamedTuple

from overlane.errors import OverlaneError
from overlane.lanes.listen.claims import ListenClaims, Port, lost_port, owners_of
from overlane.lanes.listen.port import ListenContext, ListenPort
from overlane.lanes.listen.port_map import LOOPBACKS, Ip, PortMap, known_ips, look_up
from overlane.lanes.listen.service_graph import ServiceGraph, process_ports, servers_of
from overlane.mesh.view import View
from overlane.model.catalog import Service, Transport
from overlane.runtime.slices import SLICE_S
from overlane.state.catalog import LiveCatalog
from overlane_protocol.address import join_address

PORTS_PER_TURN = 100  # opened or closed in one turn of the event loop: about 10 ms
REST_FACTOR = 10  # times as long as an assignment took, before the next: bounds its share of CPU
FEW_SERVICES = 100  # these need no rest, which one garbage collection could stretch to a second
OTHERS_NAMES_EVERY_S = 30.0  # this node's own endpoints are resolved at every review


class _Offer(NamedTuple):
    """A service's `listen` port, which is open for all of its transports or for none."""

    service: str
    transports: tuple[Transport, ...]
    number: int


class ServiceListeners:
    """Offers each service's `listen` port, unless another has it or it would close a loop."""

    def __init__(
        self,
        ip: str | None,
        catalog: LiveCatalog,
        view: View,
        ports: PortMap,
        claims: ListenClaims,
        context: ListenContext,
    ) -> None:
        """A node without an `ip` offers nothing."""
        self.problems: dict[str, str] = {}  # why a service's port is not open here
        self.lost_claims: set[str] = set()  # services whose port is another's on every node
        self._ip = ip
        self._services = catalog.services
        self._view = view
        self._ports = ports
        self._claims = claims
        self._context = context
        self._wanted: set[_Offer] = set()
        self._open: dict[_Offer, ListenPort] = {}
        self._due: dict[_Offer, None] = {}  # to be opened or closed
        self._failed: dict[_Offer, None] = {}  # the longest untried first
        self._contested: list[Service] = []
        self._names: dict[str, tuple[Ip, ...]] = {}
        self._resolve_at: dict[str, float] = {}
        self._own_names: set[str] = set()
        self._ports_version = -1
        self._outdated = False
        self._assignment: Iterator[None] | None = None  # the rest of one that has paused
        self._rest_until = self._rest_s = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._next_turn: asyncio.Handle | None = None
        catalog.changed.subscribe(self.sync)

    def close(self) -> None:
        self._ip, self._wanted, self._assignment = None, set(), None
        while self._open:
            self._open.popitem()[1].close()

    def sync(self) -> None:
        """Follows a change at once, unless the catalog is so large that it must take turns."""
        self._outdated = True
        if self._timer is not None:
            return
        if (left_s := self._rest_until - time.monotonic()) > 0:
            self._timer = asyncio.get_running_loop().call_later(left_s, self._assign_a_slice)
        else:
            self._assign_a_slice()

    async def review(self) -> None:
        """Members come and go, and a port that was taken may come free."""
        self._due |= dict.fromkeys(islice(self._failed, PORTS_PER_TURN))
        if self._ports.version != self._ports_version:
            self.sync()
        else:
            self._change_ports()
        await self._claims.maintain(self._contested)

    async def resolve_names(self) -> None:
        """Those of the endpoints that have the number of a `listen` port, one at a time."""
        now = time.monotonic()
        for host in [host for host, due_at in self._resolve_at.items() if due_at <= now]:
            ips = await look_up(host)
            if host in self._resolve_at:
                self._resolve_at[host] = now + OTHERS_NAMES_EVERY_S * (host not in self._own_names)
                if ips and set(ips) != set(self._names.get(host, ())):
                    self._names[host] = ips
                    self.sync()

    def _assign_a_slice(self) -> None:
        if self._assignment is None:
            self._assignment, self._outdated, self._rest_s = self._assign(), False, 0.0
        self._timer, began = None, time.thread_time()
        paused = any(time.thread_time() - began > SLICE_S for _ in self._assignment)
        self._rest_s += REST_FACTOR * (time.thread_time() - began)
        if paused:
            self._timer = asyncio.get_running_loop().call_later(0, self._assign_a_slice)
            return
        self._assignment = None
        if len(self._services) > FEW_SERVICES:
            self._rest_until = time.monotonic() + self._rest_s
        self._change_ports()
        if self._outdated:
            self.sync()

    def _assign(self) -> Iterator[None]:
        """Yields wherever it may pause."""
        self._ports_version = self._ports.version
        claimants = [service for service in self._services.values() if service.listen]
        yield
        owners = owners_of(claimants, self._claims.since_ms)
        withheld, contested = {}, []
        yield
        for service in claimants:
            if lost := lost_port(service, owners):
                contested.append(owner := owners[lost])
                withheld[service.name] = (
                    f"{owner.name} has {lost[0]} port {lost[1]}, as it asked first."
                )
        self.lost_claims, self._contested = set(withheld), contested
        if self._ip is None:
            return
        withheld |= yield from self._loops_closed_here(owners)
        offered = (service for service in claimants if service.name not in withheld)
        wanted = {_Offer(s.name, s.transports, s.listen or 0) for s in offered}
        # Those that close go first, as another may want their port.
        self._due = dict.fromkeys((*self._wanted - wanted, *self._due, *wanted - self._wanted))
        self._wanted = wanted
        failing = {offer.service for offer in self._failed if offer in wanted}
        for name in self.problems.keys() - withheld.keys() - failing:
            del self.problems[name]
        for name, why in withheld.items():
            self._note_problem(name, why)
            yield

    def _loops_closed_here(
        self, owners: dict[Port, Service]
    ) -> Generator[None, None, dict[str, str]]:
        """Every node searches in one order, so together they break each loop in one place."""
        found, resolve_at, own_names = {}, {}, set()
        graph = ServiceGraph(owners, self._ports, self._view, self._names)
        starts = set()
        for port, service in owners.items():
            yield
            for server in servers_of(service, self._view, owners.__contains__):
                starts.add(port)
                if not known_ips(server.host):
                    resolve_at[server.host] = self._resolve_at.get(server.host, 0.0)
                    if server.node == self._view.name:
                        own_names.add(server.host)
        for port in sorted(starts):
            for loop in graph.search_from(owners[port]):
                yield
                if loop and self._view.name in (last := loop.steps[-1]).nodes:
                    found[last.owner.name] = f"Its listen port would close a loop: {loop}."
        for host in self._names.keys() - resolve_at.keys():
            del self._names[host]
        self._resolve_at, self._own_names = resolve_at, own_names
        return found

    def _change_ports(self) -> None:
        if self._next_turn is not None:
            self._next_turn.cancel()
        processes = self._process_ports() if self._due else {}
        for offer in list(islice(self._due, PORTS_PER_TURN)):
            del self._due[offer]
            self._failed.pop(offer, None)
            if offer in self._open and offer not in self._wanted:
                self._open.pop(offer).close()
            if offer in self._wanted and offer not in self._open:
                self._open_port(offer, processes)
        if self._due:
            self._next_turn = asyncio.get_running_loop().call_soon(self._change_ports)

    def _open_port(self, offer: _Offer, processes: dict[Port, str]) -> None:
        name, address = offer.service, join_address(self._ip or "", offer.number)
        try:
            for transport in offer.transports:
                if owner := processes.get((transport, offer.number)):
                    raise OverlaneError(f"Cannot listen on {address}: it is {owner}'s run.port.")
            self._open[offer] = ListenPort(name, address, offer.transports, self._context)
            self.problems.pop(name, None)
        except OverlaneError as error:
            self._failed[offer] = None
            self._note_problem(name, str(error))

    def _process_ports(self) -> dict[Port, str]:
        """Free while their process starts, but a listener there would be taken for that process."""
        me = self._view.nodes[self._view.name]
        if not any(me.name in self._ports.listeners_at(me.name, ip) for ip in LOOPBACKS):
            return {}
        running = (self._services.get(name) for name in me.usage.instances if me.runs(name))
        return {port: s.name for s in running if s for port in process_ports(s)}

    def _note_problem(self, name: str, why: str) -> None:
        if self.problems.get(name) != why:
            self.problems[name] = why
            self._context.events.emit("listen", f"{name}: {why}", logging.WARNING, service=name)
