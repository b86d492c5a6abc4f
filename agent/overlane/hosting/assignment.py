"""Which of this node's instances takes a lane, and whether another may start for it."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from overlane.errors import RefusedError
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.hosting.permits import StartPermits
from overlane.hosting.rooms.hosted import HostedRooms
from overlane.hosting.rooms.room import Room, places_for
from overlane.hosting.secret_reporter import SecretReporter
from overlane.model.catalog import Service
from overlane.model.versions import one_per_node
from overlane.policy.selection import fits, missing_secret, need_at_host, why_not_host
from overlane_protocol.calls.rooms import RoomClaim, RoomId


class Wanted(NamedTuple):
    """What a lane needs of an instance. A room that is yet to be opened has only its claim."""

    claim: RoomClaim | None = None
    room: Room | None = None

    @property
    def instance(self) -> Instance | None:
        return self.room.instance if self.room else None

    @property
    def counts_as_room(self) -> bool:
        return self.claim is not None and not self.claim.room.of_client

    def only_room(self, service: Service) -> str | None:
        """The room's name, if it needs an instance to itself."""
        own = self.counts_as_room and service.instance.max_rooms == 1
        return self.claim.room.name if self.claim and own else None


class InstanceAssigner:
    """Fills the oldest instances first, so that the others can go idle."""

    def __init__(
        self,
        instances: Instances,
        rooms: HostedRooms,
        ledger: Ledger,
        permits: StartPermits,
        services: Mapping[str, Service],
        node: str,
        secrets: SecretReporter,
    ) -> None:
        self._instances = instances
        self._rooms = rooms
        self._ledger = ledger
        self._permits = permits
        self._services = services
        self._node = node
        self._secrets = secrets
        self._moving_in: dict[RoomId, int] = {}  # the places that each awaits

    def choose(self, service: Service, wanted: Wanted) -> Instance | None:
        """None if one must start. Raises RefusedError if none can take the lane."""
        limit = service.instance.max_lanes
        if wanted.instance:
            if limit is not None and len(wanted.instance.lanes) >= limit:
                full = f"the room's instance is full (instance.max_lanes is {limit})"
                raise RefusedError(full, cause="full")
            return wanted.instance
        if why := why_not_host(service, self._node, self._secrets.profile):
            raise RefusedError(why, cause="ineligible")
        able = [x for x in self._instances.of(service.name) if _can_take(x, service, wanted)]
        places = places_for(wanted.claim) if wanted.claim else 1
        for instance in able:
            if limit is None or self._places_taken(instance) + min(places, limit) <= limit:
                return instance
        if able and not self._may_start_another(service):
            return able[0]  # a lane that is here comes before those that are expected
        if self._has_its_only_instance(service):
            what = "an endpoint" if service.run.endpoints else "a fixed run.port"
            raise RefusedError(f"its instance is full, and {what} allows no other", cause="full")
        if why := missing_secret(service, self._secrets.profile):
            raise RefusedError(why, cause="ineligible")
        if why := self._instances.why_not_start(service):
            raise RefusedError(why, cause="instance")
        return None

    async def wait_for_instance(self, service: Service, wanted: Wanted) -> None:
        """Waits out a back-off, or a backend that has yet to give back its resources."""
        name = service.name
        if missing_secret(service, self._secrets.profile):
            await self._secrets.update()
        deadline = time.monotonic() + service.start_timeout_s + service.run.stop_within_s
        while time.monotonic() < deadline and (current := self._services.get(name)):
            able = (x for x in self._instances.of(name) if _can_take(x, current, wanted))
            if not self._instances.worth_waiting_for(current, wanted.instance or next(able, None)):
                return
            await self._instances.next_change()

    @contextmanager
    def keeping_place(self, instance: Instance, claim: RoomClaim) -> Iterator[None]:
        """Counts a room that is not yet claimed, and whose first lane the instance has."""
        instance.rooms.add(id := claim.room)
        self._moving_in[id] = places_for(claim) - 1
        try:
            yield
        finally:
            self._moving_in.pop(id, None)
            if (room := self._rooms.by_id.get(id)) is None or room.instance is not instance:
                instance.rooms.discard(id)

    def stop_instance_in_the_way(self, service: Service, wanted: Wanted) -> None:
        """A room that needs an instance to itself comes before one that is idle."""
        if wanted.only_room(service) is not None and self._lacks_space_for_another(service):
            for instance in self._instances.of(service.name):
                if not (instance.lanes or instance.rooms or instance.upgrade.canary):
                    instance.end("a room needs an instance in its place")
                    return

    async def await_permit(self, service: Service, wanted: Wanted, *, preempt: bool) -> None:
        """Returns once the lane has an instance to go to, or one may start for it."""
        while service.max_instances is not None and self.choose(service, wanted) is None:
            if not preempt:  # a permit that goes unused would keep others waiting
                self._ledger.require(need_at_host(service, running=False))
            running = len(self._instances.of(service.name))
            await self._permits.request(service)
            if len(self._instances.of(service.name)) <= running:  # or another lane has used it
                return

    def _places_taken(self, instance: Instance) -> int:
        rooms = self._rooms.by_id
        awaited = (
            rooms[id].awaited_lanes if id in rooms else self._moving_in.get(id, 0)
            for id in instance.rooms
        )
        return len(instance.lanes) + sum(awaited)

    def _has_its_only_instance(self, service: Service) -> bool:
        return one_per_node(service) and service.name in self._instances.running

    def _may_start_another(self, service: Service) -> bool:
        return not (
            missing_secret(service, self._secrets.profile)
            or self._instances.why_not_start(service)
            or self._lacks_space_for_another(service)
        )

    def _lacks_space_for_another(self, service: Service) -> bool:
        return (
            self._has_its_only_instance(service)
            or self._permits.at_limit(service)
            or not fits(need_at_host(service, running=False), self._ledger.free)
        )


def _can_take(instance: Instance, service: Service, wanted: Wanted) -> bool:
    if instance.full or wanted.only_room(service) is not None:
        return False
    limit = service.instance.max_rooms
    if limit is None or not wanted.counts_as_room:
        return True
    return sum(not id.of_client for id in instance.rooms) < limit
