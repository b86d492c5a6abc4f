"""Which service owns each `listen` port: the first that asked for it, alike on every node."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress

from overlane.errors import OverlaneError
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.ports import ListenClaim
from overlane.state.catalog import LiveCatalog

Port = tuple[str, int]  # tcp or udp, and a number


def ports_at(service: Service, number: int | None) -> list[Port]:
    return [(transport, number) for transport in service.transports] if number else []


def listen_ports(service: Service) -> list[Port]:
    return ports_at(service, service.listen)


def owners_of(
    services: Collection[Service], since_ms: Callable[[Service], float]
) -> dict[Port, Service]:
    """The first claim wins, or of two at the same time the first name. A service has all of its
    ports or none."""
    claims = Counter(service.listen for service in services)
    owners = {port: s for s in services if claims[s.listen] == 1 for port in listen_ports(s)}
    sharing = [service for service in services if service.listen and claims[service.listen] > 1]
    for service in sorted(sharing, key=lambda each: (since_ms(each), each.name)):
        if not lost_port(service, owners):
            owners.update(dict.fromkeys(listen_ports(service), service))
    return owners


def lost_port(service: Service, owners: Mapping[Port, Service]) -> Port | None:
    """One of its `listen` ports that another service has."""
    return next((p for p in listen_ports(service) if owners.get(p, service) is not service), None)


def _key(service: str) -> str:
    return f"claim/{service}"


class ListenClaims:
    """Reads and writes the catalog's claims, which keep a service's place when it is edited."""

    def __init__(self, catalog: LiveCatalog, view: View) -> None:
        self._catalog = catalog
        self._view = view
        self._may_be_outdated = True  # so that an idle agent does not walk them every second
        catalog.changed.subscribe(self._note_change)

    def since_ms(self, service: Service) -> int:
        """When a service of the catalog first asked for its port."""
        claim = self._claim_of(service)
        return claim.since_ms if claim else self._catalog.stamp_ms(service.key)

    def keeps_port(self, new: Service) -> bool:
        """One that goes from both protocols to one asks for nothing new."""
        old = self._catalog.services.get(new.name)
        return bool(old and new.listen and {*listen_ports(new)} <= {*listen_ports(old)})

    def to_write_with(self, service: Service) -> dict[str, ListenClaim | None]:
        """What must be written together with a service, so that an edit does not cost its place."""
        if self.keeps_port(service):
            return {} if self._claim_of(service) else {_key(service.name): self._new_claim(service)}
        return {_key(service.name): None} if service.name in self._catalog.claims else {}

    async def maintain(self, contested: Iterable[Service]) -> None:
        """Deletes outdated claims, and writes those of owners that have rivals, since an agent of
        release 1.0 edits a service without its claim. One node does so for all; after a lock, any
        that has an operator's key."""
        catalog, view = self._catalog, self._view
        changes: dict[str, ListenClaim | None] = {
            _key(name): None
            for name in (catalog.claims if self._may_be_outdated else ())
            if not (name in catalog.services and self._claim_of(catalog.services[name]))
            and catalog.stamp_ms(f"service/{name}") > catalog.stamp_ms(_key(name))
        }
        self._may_be_outdated = bool(changes)
        for service in contested:
            if self.keeps_port(service):
                changes |= self.to_write_with(service)
        able = (name for name in view.present_names() if not view.is_legacy(name))
        if changes and (view.locked or min(able, default=view.name) == view.name):
            with suppress(OverlaneError):  # a full disk, or no operator's key; it tries again
                await catalog.write(changes)

    def _note_change(self) -> None:
        self._may_be_outdated = True

    def _claim_of(self, service: Service) -> ListenClaim | None:
        claim = self._catalog.claims.get(service.name)
        if claim and claim.port == service.listen and claim.protocol in (service.protocol, "both"):
            return claim
        return None

    def _new_claim(self, service: Service) -> ListenClaim:
        since_ms = self._catalog.stamp_ms(service.key)
        return ListenClaim(protocol=service.protocol, port=service.listen or 0, since_ms=since_ms)
