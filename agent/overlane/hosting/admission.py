"""Admission control: this node's answers to reservation requests."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from overlane.errors import OverlaneError, RefusedError
from overlane.hosting.assignment import InstanceAssigner, Wanted
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.hosting.preemptor import Preemptor
from overlane.hosting.replicas import ReplicaController
from overlane.hosting.rooms.causes import undecided
from overlane.hosting.rooms.hosted import HostedRooms
from overlane.hosting.rooms.room import Room
from overlane.hosting.supervisor import BackendConnection
from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.policy.selection import need_at_host
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.lanes import Release, ReservationRequest, Revocation

REVOKED_PER_TURN = 500  # of the event loop; more than one preemption takes
CATALOG_WAIT_S = 2.0  # for gossip to bring the version of the service that the caller has
# How long a lane with no connection stays with an instance that takes none. Meanwhile the ingress
# may be holding a TCP connection for it, and a longer wait delays an ingress of release 1.0.
UNAVAILABLE_S = {"tcp": 3.0, "both": 3.0, "udp": 0.0}


class AdmissionControl:
    """Serves the calls that reserve, renew and release, and ties hosted lanes to instances."""

    def __init__(
        self,
        name: str,
        ledger: Ledger,
        instances: Instances,
        replicas: ReplicaController,
        rooms: HostedRooms,
        assigner: InstanceAssigner,
        catalog: LiveCatalog,
        exhausted: Callable[[], str | None],
        rpc: Rpc,
        tasks: Tasks,
    ) -> None:
        self.preemptor = Preemptor(ledger, instances, replicas, catalog.services, self._preempted)
        self._name = name
        self._ledger = ledger
        self._instances = instances
        self._replicas = replicas
        self._rooms = rooms
        self._assigner = assigner
        self._catalog = catalog
        self._exhausted = exhausted
        self._rpc = rpc
        self._tasks = tasks
        self._hosted: dict[str, Instance] = {}  # by reservation
        self._room_of: dict[str, Room] = {}  # by reservation
        self._connections: Counter[str] = Counter()  # and flows, by reservation
        instances.stopped.subscribe(self._instance_stopped)
        rooms.closed.subscribe(self._room_closed)
        rpc.serve(calls.RESERVE, self._reserve)
        rpc.serve(calls.RENEW, self._renew)
        rpc.serve(calls.RELEASE, self._release_for)

    async def _reserve(self, ingress: str, request: ReservationRequest) -> None:
        """Grants the request or raises RefusedError. A host answers once its instance is ready."""
        service = await self.service_for(ingress, request)
        is_host, is_ingress = request.path[-1] == self._name, request.path[0] == self._name
        if request.id not in self._ledger.grants and (is_host or not is_ingress):
            self.require_in_service()
        if request.backup_for and (is_host or is_ingress):
            need = Resources()  # the lane is paid for; its second path takes only links
        elif is_host:
            await self._host(request, service)
            return
        else:
            need = service.client_need if is_ingress else service.relay_need
        if request.preempt:
            await self.preemptor.preempt(service, request, need)
        self._ledger.grant(request, need, service.lane, time.monotonic())

    def _renew(self, ingress: str, ids: Iterable[str]) -> tuple[str, ...]:
        return tuple(self._ledger.renew(ids, time.monotonic()))

    def _release_for(self, ingress: str, release: Release) -> None:
        grant = self._ledger.grants.get(release.id)
        if grant is None or grant.request.path[0] == ingress:
            self.release(*release)

    def release(self, id: str, version: int, unused: bool = False) -> None:
        """`unused` says that the lane never opened, so an instance started for it can go."""
        if self._ledger.release(id, version) is None:
            return
        if instance := self._hosted.pop(id, None):
            instance.lanes.discard(id)
            instance.idle_since = time.monotonic()
            instance.served |= not unused
            if not (instance.lanes or instance.served or self._replicas.needs(instance)):
                instance.end("the lane that it was started for was refused")
        if room := self._room_of.pop(id, None):
            self._rooms.remove_lane(room, id, served=not unused)

    def connect(self, id: str, ingress: str) -> BackendConnection | None:
        """Where a reservation's traffic goes. Nothing else can be reached through this node."""
        instance = self._hosted.get(id)
        if instance is None or self._ledger.grants[id].request.path[0] != ingress:
            return None
        room, ended = self._room_of.get(id), partial(self._connection_ended, id)
        if connection := room.connect(ended) if room else instance.connect(ended):
            self._connections[id] += 1
        return connection

    def connection_failed(self, id: str) -> None:
        """The reservation's instance refused a connection or did not answer, so check it now."""
        if instance := self._hosted.get(id):
            instance.connection_failed()

    def hosts(self, id: str) -> bool:
        return id in self._hosted

    async def sweep(self, connected: Callable[[str], bool]) -> None:
        """A reservation does not lapse while a connection on it may still be resumed."""
        now = time.monotonic()
        async for request in in_slices(self._ledger.expired(now)):
            grant = self._ledger.grants.get(request.id)
            lapsed = grant is not None and grant.expires_at <= now
            if lapsed and not (request.id in self._hosted and connected(request.id)):
                self.release(request.id, request.version)
        for instance in (*self._instances.all_running(), *self._instances.ending):
            if instance.lanes:
                self._revoke_if_unavailable(instance)

    def _revoke_if_unavailable(self, instance: Instance) -> None:
        """A revocation resets a lane's connections, so one that has any keeps its reservation."""
        waited_s = instance.unavailable_s
        if waited_s is not None and waited_s >= UNAVAILABLE_S[instance.service.protocol]:
            unused = instance.lanes - self._connections.keys()
            requests = [self._ledger.grants[id].request for id in sorted(unused)]
            self._revoke(requests, instance.error or "the instance is not ready")

    def _connection_ended(self, id: str) -> None:
        self._connections[id] -= 1
        if not self._connections[id]:
            del self._connections[id]

    async def _host(self, request: ReservationRequest, service: Service) -> None:
        if request.id in self._hosted:  # only the path changes
            need = self._ledger.grants[request.id].need
            self._ledger.grant(request, need, service.lane, time.monotonic())
            return
        if request.moving:
            raise RefusedError("it no longer holds the reservation", cause="stale")
        await self.await_ready(request, await self.admit(request, service, Wanted()))

    async def admit(
        self, request: ReservationRequest, service: Service, wanted: Wanted
    ) -> Instance:
        """Grants a new lane its place at this host, in an instance that may have to start."""
        service = await self.await_place(request, service, wanted)
        await self._assigner.await_permit(service, wanted, preempt=request.preempt)
        if request.preempt:
            need = need_at_host(service, self._assigner.choose(service, wanted) is not None)
            await self.preemptor.preempt(service, request, need)
        instance = self._grant(request, service, wanted)
        if instance.address is None:  # a change may be what mends it, so do not wait for the sweep
            instance.update(self._catalog.services.get(service.name, service))
        return instance

    async def await_ready(self, request: ReservationRequest, instance: Instance) -> None:
        self._connections[request.id] += 1  # or it could be revoked just as an endpoint recovers
        try:
            await instance.ready()
        except RefusedError:  # an ingress that cancels says itself whether the instance may go
            self.release(request.id, request.version, unused=True)
            raise
        finally:
            self._connection_ended(request.id)

    async def await_place(
        self, request: ReservationRequest, service: Service, wanted: Wanted
    ) -> Service:
        """Raises RefusedError unless one lane fits. Returns the service as it is after the wait."""
        if not (request.lane or request.preempt):  # a lane that moves is better off elsewhere
            await self._assigner.wait_for_instance(service, wanted)
            self.preemptor.refuse_during_preemption(service := self._service(service.name))
        running = self._assigner.choose(service, wanted) is not None
        if why := self._exhausted():
            raise RefusedError(why, cause="exhausted")
        if not request.preempt:
            self._ledger.require(need_at_host(service, running))
        return service

    def put_in_room(self, request: ReservationRequest, room: Room) -> None:
        instance = self._hosted.get(request.id)
        if instance is None or room.closed or room.instance not in (None, instance):
            raise undecided("the room has moved")
        self._room_of[request.id] = room
        self._rooms.add_lane(room, instance, request.id, request.path[0])

    def _grant(self, request: ReservationRequest, service: Service, wanted: Wanted) -> Instance:
        """Checks again after the last wait, and ties the lane to its instance and its room."""
        if wanted.room and wanted.room.closed:
            raise undecided("the room has moved")
        instance = self._assigner.choose(service, wanted)
        self._ledger.require(need_at_host(service, running=instance is not None))
        self._ledger.grant(request, service.host_need, service.lane, time.monotonic())
        instance = instance or self._instances.start(service, wanted.only_room(service))
        self._hosted[request.id] = instance
        instance.lanes.add(request.id)
        if wanted.room:
            self.put_in_room(request, wanted.room)
        return instance

    def require_in_service(self) -> None:
        if state := self._catalog.nodes.get(self._name):
            raise RefusedError(state.why, cause=state.kind)

    async def service_for(
        self, ingress: str, request: ReservationRequest, *, as_host: bool = False
    ) -> Service:
        if request.path[0] != ingress or self._name not in (
            request.path[-1:] if as_host else request.path
        ):
            raise RefusedError(f"the path does not lead from {ingress} to here", cause="stale")
        key = f"service/{request.service}"
        if self._catalog.stamp_ms(key) < request.service_stamp_ms:
            await self._catalog.catch_up(key, request.service_stamp_ms, CATALOG_WAIT_S)
        service = self._service(request.service)
        if request.id not in self._ledger.grants:
            self.preemptor.refuse_during_preemption(service)
        return service

    def _service(self, name: str) -> Service:
        if (service := self._catalog.services.get(name)) is None:
            raise RefusedError("the service is not in its catalog", cause="catalog")
        return service

    def _preempted(self, requests: list[ReservationRequest], why: str) -> None:
        """A room goes whole, or the lane that was taken out of it could go nowhere."""
        rooms = {room for request in requests if (room := self._room_of.get(request.id))}
        self._revoke(requests, why)
        for room in rooms:
            self._rooms.close(room, why)

    def _room_closed(self, room: Room, why: str) -> None:
        self._revoke([self._ledger.grants[id].request for id in room.lanes], why)

    def _instance_stopped(self, instance: Instance) -> None:
        requests = [self._ledger.grants[id].request for id in sorted(instance.lanes)]
        self._revoke(requests, f"the instance stopped: {instance.error}")

    def _revoke(self, requests: list[ReservationRequest], why: str) -> None:
        if rest := requests[REVOKED_PER_TURN:]:
            asyncio.get_running_loop().call_soon(self._revoke, rest, why)
        by_ingress = defaultdict(list)
        for request in requests[:REVOKED_PER_TURN]:
            self.release(request.id, request.version)
            by_ingress[request.path[0]].append(request.id)
        for ingress, ids in by_ingress.items():
            self._tasks.spawn(self._send_revocation(ingress, Revocation(tuple(ids), why)))

    async def _send_revocation(self, ingress: str, revocation: Revocation) -> None:
        with suppress(OverlaneError):  # its next renewal will find out
            await self._rpc.call(ingress, calls.REVOKE, revocation)
