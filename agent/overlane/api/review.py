"""What writing a catalog would change, and where its services could run."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from pydantic import BaseModel, Field

from overlane.errors import suggest
from overlane.mesh.view import Node, View
from overlane.model.catalog import Catalog, Lease, Service
from overlane.model.resources import Resources
from overlane.policy import selection
from overlane.policy.eligibility import why_not_host
from overlane_protocol.messages import Status

HIDDEN = "(hidden)"


class Difference(BaseModel):
    field: str
    before: Any
    after: Any


class Change(BaseModel):
    key: str
    change: Literal["created", "changed", "unchanged"]
    differences: list[Difference]
    warnings: list[str]
    hosts: list[str] = Field(default_factory=list)  # where a service could run
    reasons: dict[str, str] = Field(default_factory=dict)  # why it could not, by node


def review(
    catalog: Catalog, services: Mapping[str, Service], leases: Iterable[Lease], view: View
) -> list[Change]:
    """Compares a catalog with the services and leases that are held."""
    afterward = {**services, **{service.name: service for service in catalog.services}}
    changes = [
        _review_service(service, services.get(service.name), afterward.values(), view)
        for service in catalog.services
    ]
    held = {lease.key: lease for lease in leases}
    for lease in catalog.leases:
        warnings = _strangers("between", lease.between, view)
        changes.append(_compare(lease, held.get(lease.key), warnings))
    return changes


def _review_service(
    service: Service, held: Service | None, services: Iterable[Service], view: View
) -> Change:
    warnings = _strangers("run.endpoints", service.run.endpoints or (), view)
    warnings += (
        f"listen: {other.name} has {service.protocol} port {service.listen} too, and only one "
        "of them can get it"
        for other in (services if service.listen else ())
        if other is not service
        and (other.listen, other.protocol) == (service.listen, service.protocol)
    )
    change = _compare(service, held, warnings)
    for name, node in sorted(view.nodes.items()):
        if node.member.status is Status.LEFT:
            continue
        if why := _why_not_here(service, held, node, view):
            change.reasons[name] = why
        else:
            change.hosts.append(name)
    if not change.hosts:
        change.warnings.append("no node can run it now")
    return change


def _why_not_here(service: Service, held: Service | None, node: Node, view: View) -> str | None:
    if not node.member.present:
        return "it is dead"
    if node.profile is None:
        return "it has only just joined"
    if why := why_not_host(service, node.name, node.profile):
        return why
    if state := view.withdrawn.get(node.name):
        return state.why
    free = node.free
    if held and node.runs(service.name):  # what the service has there already is its to use
        lanes = node.usage.instances[service.name].lanes
        free = free.plus(held.instance_need).plus(Resources(*(lanes * x for x in held.host_need)))
    need = selection.need_at_host(service, running=False)
    return node.usage.exhausted if selection.fits(need, free) else selection.shortfall(need, free)


def _strangers(field: str, names: Iterable[str], view: View) -> list[str]:
    return [
        f"{field}: no member is named {name!r}{suggest(name, view.nodes)}"
        for name in names
        if name not in view.nodes
    ]


def _compare(item: Service | Lease, held: Service | Lease | None, warnings: list[str]) -> Change:
    before = _fields(held, defaults=True) if held else {}
    after = _fields(item, defaults=held is not None)
    differences = [
        Difference(
            field=key, before=_shown(key, before.get(key)), after=_shown(key, after.get(key))
        )
        for key in after | before
        if before.get(key) != after.get(key)
    ]
    if held is None:
        return Change(key=item.key, change="created", differences=differences, warnings=warnings)
    change: Literal["changed", "unchanged"] = "changed" if differences else "unchanged"
    return Change(key=item.key, change=change, differences=differences, warnings=warnings)


def _fields(item: Service | Lease, *, defaults: bool) -> dict[str, Any]:
    in_key = {"name", "between"}
    return dict(_flat(item.model_dump(mode="json", exclude=in_key, exclude_defaults=not defaults)))


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _shown(field: str, value: object) -> object:
    """Dry runs end up in the logs of CI, and variables often hold secrets."""
    return HIDDEN if field.startswith("run.env.") and value is not None else value
