"""Routes that read and change the catalog's services and leases."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from pydantic import BaseModel
from typing_extensions import TypedDict

from overlane.api.bodies import json_list, read_body
from overlane.api.catalog_body import parse_catalog
from overlane.api.catalog_diff import Change, diff_catalog, diff_service
from overlane.api.port_checks import PortChecks
from overlane.api.rollout_status import Progress, RolloutStatus
from overlane.api.routes import Deleted, json_body, route
from overlane.api.service_entries import ServiceEntries
from overlane.errors import InputError, NotFoundError
from overlane.files.validation import parse
from overlane.lanes.lease_prices import LeasePriceCache
from overlane.mesh.view import View
from overlane.model.base import Model
from overlane.model.catalog import Catalog, Lease, Service
from overlane.model.records import InstanceReport
from overlane.state.catalog import LiveCatalog


class WriteQuery(Model):
    """How a service is to be written."""

    try_now: bool = False
    """Start a canary even for a service that has no instance."""


class ApplyQuery(WriteQuery):
    """How a catalog is to be written."""

    dry_run: bool = False
    """Only say what would change."""


class ServiceAnswer(Service):
    """A service as it was declared, with its instances by node and its rollout's progress."""

    instances: dict[str, InstanceReport]
    progress: Progress


class DeletedLease(TypedDict):
    """The ends of the lease that was deleted."""

    deleted: tuple[str, str]


class LeaseAnswer(BaseModel):
    """A lease as in the catalog, with its use, its shadow price and its earnings."""

    between: tuple[str, str]
    capacity_mbps: float | None
    cost_per_mbps_hour: float
    step_mbps: float
    min_mbps: float | None
    max_mbps: float | None
    owner: str
    used_mbps: float  # in the fuller direction
    offered_mbps: float
    shadow_price: float  # of one more Mb/s for one lane's time; of the last one, if it is full
    blocking: float
    revenue_per_hour: float
    cost_per_hour: float


def describe_lease(lease: Lease, prices: LeasePriceCache) -> LeaseAnswer:
    owner, peer = sorted(lease.between)
    used_mbps = prices.used_mbps(owner, peer)
    report, pricing = prices.quote(owner, peer)
    price = pricing.price(used_mbps[not report.outward], pricing.circuit_mbps) if pricing else 0.0
    paid_mbps = lease.limit_mbps if lease.limit_mbps < math.inf else max(used_mbps)
    return LeaseAnswer(
        **lease.model_dump(),
        owner=owner,
        used_mbps=max(used_mbps),
        offered_mbps=report.offered_mbps,
        shadow_price=price / report.circuit_mbps,
        blocking=report.blocking,
        revenue_per_hour=report.revenue_per_hour,
        cost_per_hour=lease.cost_per_mbps_hour * paid_mbps,
    )


@dataclass
class CatalogRoutes:
    """Serves `/v1/catalog`, `/v1/services` and `/v1/leases`."""

    catalog: LiveCatalog
    view: View
    prices: LeasePriceCache
    port_checks: PortChecks
    rollouts: RolloutStatus
    entries: ServiceEntries

    @route("POST", "/v1/catalog", body=Catalog, answer=list[Change])
    async def apply(self, request: web.Request, query: ApplyQuery) -> web.Response:
        """Writes services and leases, all or none. Says what differs, and what could run where."""
        dry_run, try_now = query.dry_run, query.try_now
        if not dry_run:
            self.catalog.require_operator()
        catalog = await parse_catalog(await read_body(request))
        new: dict[str, Service | Lease] = {}

        def changes() -> Iterator[Change]:
            for item, change in diff_catalog(catalog, self.catalog, self.view):
                if isinstance(item, Service):
                    same = change.change == "unchanged"
                    if same and self.entries.needs_another_try(item.name, try_now=try_now):
                        change.change = "retried"
                    if change.change != "unchanged":
                        new[item.key] = self.entries.entry(item, try_now=try_now)
                elif change.change != "unchanged":
                    new[item.key] = item
                yield change

        answer = await json_list(changes())
        await self.port_checks.write(catalog.services, {} if dry_run else new)
        if not dry_run:
            await self.catalog.save()  # an unchanged entry may have only just come from a peer
        return answer

    @route("GET", "/v1/services", answer=list[ServiceAnswer])
    async def list_services(self, request: web.Request) -> web.Response:
        """Every service as it was declared, with its instances and its rollout's progress."""
        names = sorted(self.catalog.services)
        return await json_list(
            map(self._describe_service, filter(None, map(self.catalog.declared, names)))
        )

    @route("GET", "/v1/services/{name}", answer=ServiceAnswer)
    async def show_service(self, request: web.Request) -> dict[str, Any]:
        """A service as it was declared, with its instances and its rollout's progress."""
        service = self.catalog.service(request.match_info["name"])
        return self._describe_service(self.catalog.declared(service.name) or service)

    @route("PUT", "/v1/services/{name}", body=Service, answer=ServiceAnswer)
    async def put_service(self, request: web.Request, query: WriteQuery) -> dict[str, Any]:
        """Creates or replaces a service."""
        self.catalog.require_operator()
        name, body = request.match_info["name"], await json_body(request)
        if isinstance(body, dict):
            for key in "instances", "progress":  # so that what GET gave can be edited and put back
                body.pop(key, None)
            body.setdefault("name", name)
        service = parse(Service, body, "the request")
        if service.name != name:
            raise InputError(f"the request: name: expected {name!r} as in the path")
        await self._write_service(service, query)
        return self._describe_service(service)

    @route("POST", "/v1/services/{name}/rollback")
    async def roll_back(self, request: web.Request, query: WriteQuery) -> Change:
        """Writes the version before again, or the last good one if the latest has not passed."""
        self.catalog.require_operator()
        service = self.entries.version_before(request.match_info["name"])
        change = diff_service(service, self.catalog, self.view)
        await self._write_service(service, query)
        return change

    @route("DELETE", "/v1/services/{name}")
    async def delete_service(self, request: web.Request) -> Deleted:
        """Deletes a service. Its lanes close and its instances stop."""
        self.catalog.require_operator()
        service = self.catalog.service(request.match_info["name"])
        await self.catalog.write(dict.fromkeys(self.catalog.keys_of(service.name)))
        return {"deleted": service.name}

    @route("GET", "/v1/leases", answer=list[LeaseAnswer])
    async def list_leases(self, request: web.Request) -> web.Response:
        """Every lease as in the catalog, with its use and shadow price."""
        leases = dict(self.catalog.leases)
        return await json_list(describe_lease(leases[x], self.prices) for x in sorted(leases))

    @route("GET", "/v1/leases/{a}/{b}")
    async def show_lease(self, request: web.Request) -> LeaseAnswer:
        """One lease. The order of its ends does not matter."""
        return describe_lease(self._find_lease(request), self.prices)

    @route("PUT", "/v1/leases/{a}/{b}", body=Lease)
    async def put_lease(self, request: web.Request) -> LeaseAnswer:
        """Creates or replaces a lease. Lanes beyond a lowered capacity stay until they end."""
        ends, body = [request.match_info[end] for end in "ab"], await json_body(request)
        if isinstance(body, dict):
            measured = LeaseAnswer.model_fields.keys() - Lease.model_fields.keys()
            body = {"between": ends} | {key: body[key] for key in body if key not in measured}
        lease = parse(Lease, body, "the request")
        if sorted(lease.between) != sorted(ends):
            raise InputError(f"the request: between: expected {ends} as in the path")
        await self.catalog.write({lease.key: lease})
        return describe_lease(lease, self.prices)

    @route("DELETE", "/v1/leases/{a}/{b}")
    async def delete_lease(self, request: web.Request) -> DeletedLease:
        """Deletes a lease. Its link is then free and best effort."""
        lease = self._find_lease(request)
        await self.catalog.write({lease.key: None})
        return {"deleted": lease.between}

    def _find_lease(self, request: web.Request) -> Lease:
        a, b = sorted(request.match_info.values())
        if f"{a}/{b}" not in self.catalog.leases:
            raise NotFoundError(f"There is no lease between {a} and {b}.")
        return self.catalog.leases[f"{a}/{b}"]

    async def _write_service(self, service: Service, query: WriteQuery) -> None:
        entry = self.entries.entry(service, try_now=query.try_now)
        await self.port_checks.write([service], {service.key: entry})

    def _describe_service(self, service: Service) -> dict[str, Any]:
        return service.model_dump(mode="json", exclude_none=True) | {
            "instances": dict(self.view.instances.reports(service.name)),
            "progress": self.rollouts.progress(service.name),
        }
