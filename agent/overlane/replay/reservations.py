"""Reserving along a path in a replay, where every owner answers at once."""

from collections.abc import Mapping
from itertools import count
from typing import NamedTuple

from overlane.errors import RefusedError
from overlane.hosting.accounts import Footprint, links_between, neighbours_on
from overlane.lanes.reservations import NodeRefusedError, Reservation, RoomTerms
from overlane.model.catalog import Service
from overlane.replay.instances import VirtualInstances
from overlane.replay.nodes import VirtualInstance, VirtualNode
from overlane.transport.peers import Path

Footprints = list[tuple[VirtualNode, Footprint]]  # from the ingress to the host


class _Held(NamedTuple):
    """What one lane has been granted."""

    footprints: Footprints
    instance: VirtualInstance


class VirtualReservations:
    """Grants a lane from the accounts of every node on its path, or from none."""

    def __init__(
        self,
        nodes: Mapping[str, VirtualNode],
        instances: VirtualInstances,
    ) -> None:
        self._nodes = nodes
        self._instances = instances
        self._ids = count(1)
        self._footprints: dict[tuple[str, Path], Footprints] = {}  # by service and path
        self._held: dict[str, _Held] = {}  # by reservation

    def new_id(self) -> str:
        return str(next(self._ids))

    async def reserve(
        self,
        reservation: Reservation,
        service: Service,
        path: Path,
        preempt: bool,
        terms: RoomTerms | None,
    ) -> None:
        """The selector's view is never stale, so no node on standby is asked."""
        footprints = self._footprints.get((service.name, path)) or self._footprints_on(
            service, path
        )
        host, instance = footprints[-1][0], None
        for node, footprint in footprints:
            try:
                if node is host:
                    instance = self._instances.choose(host, service)
                node.accounts.require_room(footprint)
            except RefusedError as error:
                raise NodeRefusedError(node.name, error) from None
        instance = instance or self._instances.start(host, service)
        instance.lanes += 1
        for node, footprint in footprints:
            node.accounts.add(footprint)
            node.forget_usage()
        self._held[reservation.id] = _Held(footprints, instance)
        reservation.path = path

    def release(self, id: str) -> bool:
        """Whether it was held."""
        if (held := self._held.pop(id, None)) is None:
            return False
        footprints, instance = held
        for node, footprint in footprints:
            node.accounts.remove(footprint)
            node.forget_usage()
        instance.lanes -= 1
        if not instance.lanes:
            self._instances.note_idle(footprints[-1][0], instance)
        return True

    def _footprints_on(self, service: Service, path: Path) -> Footprints:
        footprints = self._footprints[service.name, path] = []
        for name in path:
            before, after = neighbours_on(path, name)
            passing = service.relay_need if before else service.client_need
            need = passing if after else service.host_need
            links = links_between(before, after, service.lane)
            footprints.append(
                (self._nodes[name], Footprint(need, links, bool(before or not after)))
            )
        return footprints
