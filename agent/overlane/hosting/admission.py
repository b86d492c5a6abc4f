"""Admission control and preemption: this node's answers to reservation requests."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce

from overlane.errors import OverlaneError, RefusedError
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Grant, Ledger
from overlane.hosting.replicas import ReplicaController
from overlane.model.catalog import Service
from overlane.model.records import Profile
from overlane.model.resources import Resources
from overlane.policy.preemption import fewest_victims
from overlane.policy.selection import fits, need_at_host, why_not_host
from overlane.runtime.tasks import Tasks
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls import ReservationRequest, Revocation

MAX_VICTIMS = 256  # the search for the fewest victims runs on the event loop
STOP_TIMEOUT_S = 15.0  # a preempted instance frees its resources only once it has stopped
CATALOG_WAIT_S = 2.0  # for gossip to bring the version of the service that the caller has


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
        instances.stopped.subscribe(self._instance_stopped)
        rpc.serve(calls.RESERVE, self._reserve)
        rpc.serve(calls.RENEW, self._renew)
        rpc.serve(calls.RELEASE, lambda ingress, release: self._release(*release))

    async def _reserve(self, ingress: str, request: ReservationRequest) -> None:
        """Grants the request or raises RefusedError. A host answers once its instance is ready."""
        key = f"service/{request.service}"
        if self._catalog.stamp_ms(key) < request.service_stamp_ms:
            await self._catalog.catch_up(key, request.service_stamp_ms, CATALOG_WAIT_S)
        service = self._catalog.services.get(request.service)
        if service is None:
            raise RefusedError("the service is not in its catalog", cause="catalog")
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

    def _release(self, id: str, version: int, unused: bool = False) -> None:
        """`unused` says that the lane never opened, so an instance started for it can go."""
        if self._ledger.release(id, version) is None:
            return
        if instance := self._hosted.pop(id, None):
            instance.lanes.discard(id)
            instance.idle_since = time.monotonic()
            instance.served |= not unused
            if not (instance.lanes or instance.served or self._replicas.keeps(instance.service)):
                self._instances.stop(instance, "the lane that it was started for was refused")

    def begin_connection(self, id: str, ingress: str) -> tuple[str, Callable[[], None]] | None:
        """Where a reservation's traffic goes. Nothing else can be reached through this node."""
        instance = self._hosted.get(id)
        if instance is None or self._ledger.grants[id].request.path[0] != ingress:
            return None
        return instance.begin_connection()

    def connection_failed(self, id: str) -> None:
        """The reservation's instance refused a connection or did not answer, so check it now."""
        if instance := self._hosted.get(id):
            instance.connection_failed()

    def address_of(self, id: str) -> str | None:
        instance = self._hosted.get(id)
        return instance.address if instance else None

    def sweep(self, connected: Callable[[str], bool]) -> None:
        """A reservation does not lapse while a connection on it may still be resumed."""
        for request in self._ledger.expired(time.monotonic()):
            if not (request.id in self._hosted and connected(request.id)):
                self._release(request.id, request.version)

    async def _host(self, request: ReservationRequest, service: Service) -> None:
        if request.id in self._hosted:  # only the path changes
            need = self._ledger.grants[request.id].need
            self._ledger.grant(request, need, service.lane, time.monotonic())
            return
        if request.moving:
            raise RefusedError("it no longer holds the reservation", cause="stale")
        await self._check_can_host(request, service)
        instance = self._instances.running.get(service.name)
        self._ledger.require(need_at_host(service, running=instance is not None))
        self._ledger.grant(request, service.host_need, service.lane, time.monotonic())
        instance = self._hosted[request.id] = instance or self._instances.start(service)
        instance.lanes.add(request.id)
        try:
            await instance.ready()
        except (RefusedError, asyncio.CancelledError):
            self._release(request.id, request.version, unused=True)
            raise

    async def _check_can_host(self, request: ReservationRequest, service: Service) -> None:
        """Every check but the ledger's own, which must come after the last wait."""
        if why := why_not_host(service, self._name, self._profile):
            raise RefusedError(why, cause="ineligible")
        if why := self._exhausted():
            raise RefusedError(why, cause="exhausted")
        if why := self._instances.why_not_start(service):
            raise RefusedError(why, cause="instance")
        running = service.name in self._instances.running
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
        by_ingress = defaultdict(list)
        for request in requests:
            self._release(request.id, request.version)
            by_ingress[request.path[0]].append(request.id)
        for ingress, ids in by_ingress.items():
            self._tasks.spawn(self._send_revocation(ingress, Revocation(tuple(ids), why)))

    async def _send_revocation(self, ingress: str, revocation: Revocation) -> None:
        with suppress(OverlaneError):  # its next renewal will find out
            await self._rpc.call(ingress, calls.REVOKE, revocation)


class Preemptor:
    """Revokes lanes and stops instances of lower priority, when admission control asks it to."""

    def __init__(
        self,
        ledger: Ledger,
        instances: Instances,
        replicas: ReplicaController,
        services: Mapping[str, Service],
        revoke: Callable[[list[ReservationRequest], str], None],
    ) -> None:
        self.preempted: Counter[str] = Counter()  # by service
        self._ledger = ledger
        self._instances = instances
        self._replicas = replicas
        self._services = services
        self._revoke = revoke
        self._preempting_for: list[Service] = []

    def refuse_during_preemption(self, service: Service) -> None:
        """Keeps preempted lanes from taking their resources back while those are being freed."""
        if any(other.outranks(service) for other in self._preempting_for):
            raise RefusedError("it is making room for a higher priority", cause="capacity")

    async def preempt(self, service: Service, request: ReservationRequest, need: Resources) -> None:
        """Preempts nothing unless that frees enough for the request."""
        links = self._ledger.links_of(request, service.lane)
        candidates = self._candidates(service)
        victims = fewest_victims(candidates, lambda chosen: self._frees_enough(chosen, need, links))
        if not victims:
            return
        why = f"it was preempted by {service.name}"
        requests = [victim.request for victim in victims if isinstance(victim, Grant)]
        self.preempted.update(request.service for request in requests)
        self._revoke(requests, why)
        for instance in victims:
            if isinstance(instance, Instance):
                self._instances.stop(instance, why)
        self._preempting_for.append(service)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(STOP_TIMEOUT_S):
                    while not fits(need, self._ledger.free):
                        await asyncio.sleep(0.02)
        finally:
            self._preempting_for.remove(service)

    def _candidates(self, service: Service) -> list[Grant | Instance]:
        """The lowest priority first; within one the newest lanes, and then their instance."""
        lower = sorted(filter(service.outranks, self._services.values()), key=lambda s: s.priority)
        candidates: list[Grant | Instance] = []
        for other in lower:
            grants = reversed(self._ledger.grants.values())
            candidates += (grant for grant in grants if grant.request.service == other.name)
            instance = self._instances.running.get(other.name)
            if instance and not self._replicas.keeps(other):
                candidates.append(instance)
        return candidates[:MAX_VICTIMS]

    def _frees_enough(
        self, victims: Sequence[Grant | Instance], need: Resources, links: Mapping[str, Resources]
    ) -> bool:
        grants = [victim for victim in victims if isinstance(victim, Grant)]
        ids = {grant.request.id for grant in grants}
        free = self._ledger.free
        for victim in victims:
            if isinstance(victim, Grant):
                free = free.plus(victim.need)
            elif victim.lanes <= ids:
                free = free.plus(victim.service.instance_need)
        for peer, link in links.items():
            freed = (grant.links[peer] for grant in grants if peer in grant.links)
            if not fits(link, reduce(Resources.plus, freed, self._ledger.free_on(peer))):
                return False
        return fits(need, free)
