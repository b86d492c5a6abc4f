"""Routes that read and change the catalog."""

from typing import Any, Literal

from aiohttp import web
from pydantic import BaseModel

from overlane.api.routes import flag, json_body, route
from overlane.catalog import LiveCatalog
from overlane.errors import InputError
from overlane.mesh.view import View
from overlane.model.base import Model, parse
from overlane.model.catalog import Catalog, Lease, Service


class Change(BaseModel):
    key: str
    change: Literal["created", "changed", "unchanged"]


class CatalogRoutes:
    def __init__(self, catalog: LiveCatalog, view: View) -> None:
        self._catalog = catalog
        self._view = view

    @route("POST", "/v1/catalog", body=Catalog, query={"dry_run": "boolean"})
    async def apply(self, request: web.Request) -> list[Change]:
        """Writes several services and leases: all of them, or none."""
        catalog = parse(Catalog, await json_body(request), "the request")
        items: tuple[Service | Lease, ...] = (*catalog.services, *catalog.leases)
        held: dict[str, Model] = {
            service.key: service for service in self._catalog.services.values()
        }
        held |= {lease.key: lease for lease in self._catalog.leases.values()}
        changes = [_change(item, held.get(item.key)) for item in items]
        if not flag(request, "dry_run"):
            await self._catalog.write({item.key: item for item in items})
        return changes

    @route("GET", "/v1/services")
    async def services(self, request: web.Request) -> list[dict[str, Any]]:
        """Every service as in the catalog, with its instances."""
        return [self._describe(service) for _, service in sorted(self._catalog.services.items())]

    @route("GET", "/v1/services/{name}")
    async def service(self, request: web.Request) -> dict[str, Any]:
        """A service as in the catalog, with its instances."""
        return self._describe(self._catalog.service(request.match_info["name"]))

    @route("PUT", "/v1/services/{name}", body=Service)
    async def put_service(self, request: web.Request) -> dict[str, Any]:
        """Creates or replaces a service."""
        name, body = request.match_info["name"], await json_body(request)
        if isinstance(body, dict):
            body.pop("instances", None)  # so that what GET gave can be edited and put back
            body.setdefault("name", name)
        service = parse(Service, body, "the request")
        if service.name != name:
            raise InputError(f"the request: name: expected {name!r} as in the path")
        await self._catalog.write({service.key: service})
        return self._describe(service)

    @route("DELETE", "/v1/services/{name}")
    async def delete_service(self, request: web.Request) -> dict[str, str]:
        """Deletes a service. Its lanes close and its instances stop."""
        service = self._catalog.service(request.match_info["name"])
        await self._catalog.write({service.key: None})
        return {"deleted": service.name}

    def _describe(self, service: Service) -> dict[str, Any]:
        instances = {
            node.name: node.usage.instances[service.name]
            for node in self._view.present()
            if service.name in node.usage.instances
        }
        return service.model_dump(mode="json", exclude_none=True) | {"instances": instances}


def _change(item: Service | Lease, held: Model | None) -> Change:
    if held is None:
        return Change(key=item.key, change="created")
    return Change(key=item.key, change="unchanged" if held == item else "changed")
