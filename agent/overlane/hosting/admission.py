"""Admission control: this node's answers to reservation requests."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from overlane.errors import OverlaneError, RefusedError
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.hosting.preemptor import Preemptor
from overlane.hosting.replicas import ReplicaController
from overlane.hosting.supervisor import BackendConnection
from overlane.model.catalog import Service
from overlane.model.records import Profile
from overlane.model.resources import Resources
from overlane.policy.selection import need_at_host, why_not_host
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls import Release, ReservationRequest, Revocation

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
        profile: Profile,
        ledger: Ledger,
        instances: Instances,
        replicas: ReplicaController,
        catalog: LiveCatalog,
        exhausted: Callable[[], str | None],
        rpc: Rpc,
        tasks: Tasks,
    ) -> None:
        self.preemptor = Preemptor(ledger, instances, replicas, catalog.services, self._revoke)
        self._name = name
        self._profile = profile
        self._ledger = ledger
        self._instances = instances
        self._replicas = replicas
        self._catalog = catalog
        self._exhausted = exhausted
        self._rpc = rpc
        self._tasks = tasks
        self._hosted: dict[str, Instance] = {}  # by reservation
        self._connections: Counter[str] = Counter()  # and flows, by reservation
        instances.stopped.subscribe(self._instance_stopped)
        rpc.serve(calls.RESERVE, self._reserve)
        rpc.serve(calls.RENEW, self._renew)
        rpc.serve(calls.RELEASE, self._release_for)

    async def _reserve(self, ingress: str, request: ReservationRequest) -> None:
        """Grants the request or raises RefusedError. A host answers once its instance is ready."""
        if request.path[0] != ingress or self._name not in request.path:
            raise RefusedError(f"the path does not lead from {ingress} to here", cause="stale")
        key = f"service/{request.service}"
        if self._catalog.stamp_ms(key) < request.service_stamp_ms:
            await self._catalog.catch_up(key, request.service_stamp_ms, CATALOG_WAIT_S)
        service = self._service(request.service)
        is_host, is_ingress = request.path[-1] == self._name, request.path[0] == self._name
        if request.id not in self._ledger.grants:
            self.preemptor.refuse_during_preemption(service)
            if (is_host or not is_ingress) and (state := self._catalog.nodes.get(self._name)):
                raise RefusedError(state.why, cause="draining" if state.draining else "standby")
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
            self._release(*release)

    def _release(self, id: str, version: int, unused: bool = False) -> None:
        """`unused` says that the lane never opened, so an instance started for it can go."""
        if self._ledger.release(id, version) is None:
            return
        if instance := self._hosted.pop(id, None):
            instance.lanes.discard(id)
            instance.idle_since = time.monotonic()
            instance.served |= not unused
            if not (instance.lanes or instance.served or self._replicas.needs(instance)):
                self._instances.stop(instance, "the lane that it was started for was refused")

    def connect(self, id: str, ingress: str) -> BackendConnection | None:
        """Where a reservation's traffic goes. Nothing else can be reached through this node."""
        instance = self._hosted.get(id)
        if instance is None or self._ledger.grants[id].request.path[0] != ingress:
            return None
        if connection := instance.connect(partial(self._connection_ended, id)):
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
                self._release(request.id, request.version)
        for instance in (*self._instances.all_running(), *self._instances.ending):
            if instance.lanes:
                self._revoke_if_unavailable(instance)

    def _revoke_if_unavailable(self, instance: Instance) -> None:
        """A revocation resets a lane's connections, so one that has any keeps its reservation."""
        waited_s = instance.unavailable_s
        if waited_s is not None and waited_s >= UNAVAILABLE_S[instance.service.protocol]:
            unused = instance.lanes - self._connections.keys()
            requests = [self._ledger.grants[id].request for id in unused]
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
        if not (request.lane or request.preempt):  # a lane that moves is better off elsewhere
            service = await self._wait_for_instance(service)
        await self._check_can_host(request, service)
        instance = self._instance_for(service)
        self._ledger.require(need_at_host(service, running=instance is not None))
        self._ledger.grant(request, service.host_need, service.lane, time.monotonic())
        instance = self._hosted[request.id] = instance or self._instances.start(service)
        instance.lanes.add(request.id)
        if instance.address is None:  # a change may be what mends it, so do not wait for the sweep
            instance.update(self._catalog.services.get(service.name, service))
        self._connections[request.id] += 1  # or it could be revoked just as an endpoint recovers
        try:
            await instance.ready()
        except RefusedError:  # an ingress that cancels says itself whether the instance may go
            self._release(request.id, request.version, unused=True)
            raise
        finally:
            self._connection_ended(request.id)

    async def _wait_for_instance(self, service: Service) -> Service:
        """Waits out a back-off, or a backend that has yet to give back its resources."""
        deadline = time.monotonic() + service.start_timeout_s + service.run.stop_within_s
        while (
            self._instances.worth_waiting_for(service, self._instance_for(service))
            and time.monotonic() < deadline
        ):
            await self._instances.next_change()
            service = self._service(service.name)
        self.preemptor.refuse_during_preemption(service)
        return service

    def _instance_for(self, service: Service) -> Instance | None:
        return next((each for each in self._instances.of(service.name) if not each.full), None)

    def _service(self, name: str) -> Service:
        if (service := self._catalog.services.get(name)) is None:
            raise RefusedError("the service is not in its catalog", cause="catalog")
        return service

    async def _check_can_host(self, request: ReservationRequest, service: Service) -> None:
        """Every check but the ledger's own, which must come after the last wait."""
        if why := why_not_host(service, self._name, self._profile):
            raise RefusedError(why, cause="ineligible")
        if why := self._exhausted():
            raise RefusedError(why, cause="exhausted")
        running = self._instance_for(service) is not None
        if not running and (why := self._instances.why_not_start(service)):
            raise RefusedError(why, cause="instance")
        need = need_at_host(service, running)
        if not running:
            if not request.preempt:
                self._ledger.require(need)  # a permit that goes unused would keep others waiting
            await self._replicas.request_permit(service)
        if request.preempt:
            await self.preemptor.preempt(service, request, need)

    def _instance_stopped(self, instance: Instance) -> None:
        requests = [self._ledger.grants[id].request for id in instance.lanes]
        self._revoke(requests, f"the instance stopped: {instance.error}")

    def _revoke(self, requests: list[ReservationRequest], why: str) -> None:
        if rest := requests[REVOKED_PER_TURN:]:
            asyncio.get_running_loop().call_soon(self._revoke, rest, why)
        by_ingress = defaultdict(list)
        for request in requests[:REVOKED_PER_TURN]:
            self._release(request.id, request.version)
            by_ingress[request.path[0]].append(request.id)
        for ingress, ids in by_ingress.items():
            self._tasks.spawn(self._send_revocation(ingress, Revocation(tuple(ids), why)))

    async def _send_revocation(self, ingress: str, revocation: Revocation) -> None:
        with suppress(OverlaneError):  # its next renewal will find out
            await self._rpc.call(ingress, calls.REVOKE, revocation)
