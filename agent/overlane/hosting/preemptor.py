"""Preemption: making room on this node for a lane of a higher priority."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import reduce

from overlane.errors import RefusedError
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Grant, Ledger
from overlane.hosting.replicas import ReplicaController
from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.policy.preemption import fewest_victims
from overlane.policy.selection import fits
from overlane_protocol.calls.lanes import ReservationRequest

MAX_VICTIMS = 256  # the search for the fewest victims runs on the event loop
STOP_TIMEOUT_S = 15.0  # a preempted instance frees its resources only once it has stopped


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
                instance.end(why)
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
        grants = defaultdict(list)
        for grant in reversed(self._ledger.grants.values()) if lower else ():
            grants[grant.request.service].append(grant)
        for other in lower:
            candidates += grants.get(other.name, ())
            instances = reversed(self._instances.of(other.name))
            candidates += (each for each in instances if not self._replicas.needs(each))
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
