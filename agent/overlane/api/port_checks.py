"""Refuses services whose ports clash, or whose servers lead back to the agents.

The model cannot check this, since a stored or gossiped entry must never be dropped.
"""

import asyncio
import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from overlane.errors import InputError
from overlane.lanes.listen.claims import ListenClaims, Port, listen_ports, lost_port, owners_of
from overlane.lanes.listen.port_map import RESOLVE_WITHIN_S, Ip, PortMap, known_ips, look_up
from overlane.lanes.listen.service_graph import Names, ServiceGraph, process_ports, servers_of
from overlane.mesh.view import View
from overlane.model.base import Model
from overlane.model.catalog import Service
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane_protocol.address import split_address

LOOKUPS_AT_ONCE = 2  # each takes a thread


@dataclass
class PortChecks:
    """Stands between the API's routes and the catalog, for every write of a service."""

    catalog: LiveCatalog
    view: View
    ports: PortMap
    claims: ListenClaims

    async def write(self, services: Collection[Service], changes: Mapping[str, Model]) -> None:
        """Writes the changes if these services pass. With no changes, it only checks them."""
        check = partial(self._check, services, await self._resolve_names(services))
        if not changes:
            await check()
            return
        entries: dict[str, Model | None] = dict(changes)
        async for service in in_slices(services):
            if service.key in changes:
                entries.update(self.claims.to_write_with(service))
        await self.catalog.write(entries, check)

    async def _related(self, services: Collection[Service]) -> list[Service]:
        """These, and those of the catalog that they share a port with or may lead to."""
        related, names = list(services), {service.name for service in services}
        followed: set[int | None] = set()

        def add(others: Iterable[Service]) -> None:
            related.extend(new := [self._coming(x) for x in others if x.name not in names])
            names.update(other.name for other in new)

        async for port in in_slices({service.listen for service in services}):
            add(self.catalog.by_run_port.at(port))
        async for service in in_slices(related):  # which grows meanwhile
            endpoints = (split_address(x)[1] for x in (service.run.endpoints or {}).values())
            for port in {service.listen, service.run.port, *endpoints} - followed:
                followed.add(port)
                add(self.catalog.by_listen.at(port))
        return related

    def _coming(self, service: Service) -> Service:
        """A version that is on its canary will have its ports soon."""
        versions = self.catalog.versions.get(service.name)
        return versions.declared if versions and versions.outcome == "pending" else service

    async def _resolve_names(self, services: Collection[Service]) -> Names:
        """Those that could matter. One that is not resolved in time is left to the listeners."""
        listening = [service for service in await self._related(services) if service.listen]
        listens = {port for service in listening for port in listen_ports(service)}

        def is_held(port: Port) -> bool:
            return port in listens or self.ports.has_agent_port(*port)

        hosts: dict[str, None] = {}  # taken from the end, where the request's own are
        async for service in in_slices([*listening, *services]):
            for server in servers_of(service, self.view, is_held):
                if not known_ips(server.host):
                    hosts[server.host] = hosts.pop(server.host, None)
        names: dict[str, tuple[Ip, ...]] = {}

        async def resolve_each() -> None:
            while hosts:
                host = hosts.popitem()[0]
                names[host] = await look_up(host)

        with suppress(TimeoutError):
            async with asyncio.timeout(RESOLVE_WITHIN_S):
                await asyncio.gather(*(resolve_each() for _ in range(LOOKUPS_AT_ONCE)))
        return names

    async def _check(self, services: Collection[Service], names: Names) -> None:
        related, asked = await self._related(services), {service.name for service in services}

        def since_ms(service: Service) -> float:
            return self.claims.since_ms(service) if self.claims.keeps_port(service) else math.inf

        owners = owners_of(related, since_ms)
        graph = ServiceGraph(owners, self.ports, self.view, names)
        async for service in in_slices(related):
            for step in graph.steps_from(service) if process_ports(service) else ():
                if step.service.name in asked or step.owner.name in asked:
                    raise InputError(
                        f"{step}, and only one of them can have it. Change `listen`, or leave "
                        "`run.port` out and give the command {port}."
                    )
        async for service in in_slices(services):
            if why := self._why_not_listen(service, owners) or self._why_not_serve(service, names):
                raise InputError(f"{service.key}: {why}")
            async for loop in in_slices(graph.search_from(service)):
                if loop:
                    raise InputError(f"{service.key}: its clients would go round a loop: {loop}")

    def _why_not_listen(self, service: Service, owners: Mapping[Port, Service]) -> str | None:
        if lost := lost_port(service, owners):
            return f"listen: {lost[0]} port {lost[1]} is taken by the service {owners[lost].name}"
        for transport, number in listen_ports(service):
            if taken := next(self.ports.agent_ports_in_the_way(transport, number), None):
                return f"listen: {transport} port {number} is {taken}"
        return None

    def _why_not_serve(self, service: Service, names: Names) -> str | None:
        for server in servers_of(service, self.view, lambda port: self.ports.has_agent_port(*port)):
            for ip in server.ips(names):
                taken = self.ports.agent_port_at(server.node, ip, *server.port)
                # An agent's API or name server is a server like any other, but no process can have
                # its port.
                if taken and (taken.key == "bind" or not service.run.endpoints):
                    return f"its {server.what} is {taken}"
        return None
