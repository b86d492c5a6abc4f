"""What writing a catalog would change, and where its services could run."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from pydantic import BaseModel, Field

from overlane.errors import suggest
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.catalog import Catalog, Lease, Service
from overlane.policy import selection
from overlane.policy.selection import why_not_host
from overlane.state.catalog import LiveCatalog
from overlane_protocol.messages import Status

ChangeKind = Literal["created", "changed", "unchanged", "retried"]


class Difference(BaseModel):
    """One field that would change, named by its dotted path."""

    field: str
    before: Any
    after: Any


class Change(BaseModel):
    """What writing one service or lease would do."""

    key: str
    change: ChangeKind
    differences: list[Difference]
    warnings: list[str]
    hosts: list[str] = Field(default_factory=list)  # where a service could run
    reasons: dict[str, str] = Field(default_factory=dict)  # why it could not, by node


def diff_catalog(
    catalog: Catalog, live: LiveCatalog, view: View
) -> Iterator[tuple[Service | Lease, Change]]:
    """Compares each item of a catalog with what is declared, as the caller comes to it."""
    for service in catalog.services:
        yield service, diff_service(service, live, view)
    for lease in catalog.leases:
        warnings = _unknown_members("between", lease.between, view)
        yield lease, _compare(lease, live.leases.get(lease.key.removeprefix("lease/")), warnings)


def diff_service(service: Service, live: LiveCatalog, view: View) -> Change:
    warnings = _unknown_members("run.endpoints", service.run.endpoints or (), view)
    change = _compare(service, live.declared(service.name), warnings)
    current = live.services.get(service.name)
    for name, node in sorted(view.nodes.items()):
        if node.member.status is Status.LEFT:
            continue
        if why := _why_cannot_run(service, current, node, view):
            change.reasons[name] = why
        else:
            change.hosts.append(name)
    if not change.hosts:
        change.warnings.append("no node can run it now")
    return change


def _why_cannot_run(
    service: Service, current: Service | None, node: Node, view: View
) -> str | None:
    if not node.member.present:
        return "it is dead"
    if node.profile is None:
        return "it has only just joined"
    if why := why_not_host(service, node.name, node.profile):
        return why
    if state := view.out_of_service.get(node.name):
        return state.why
    free = node.free
    if current and node.runs(service.name):  # what the service has there already is its to use
        lanes = node.usage.instances[service.name].lanes
        free = free.plus(current.instance_need).plus(current.host_need.times(lanes))
    need = selection.need_at_host(service, running=False)
    return node.usage.exhausted if selection.fits(need, free) else selection.shortfall(need, free)


def _unknown_members(field: str, names: Iterable[str], view: View) -> list[str]:
    return [
        f"{field}: no member is named {name!r}{suggest(name, view.nodes)}"
        for name in names
        if name not in view.nodes
    ]


def _compare(item: Service | Lease, current: Service | Lease | None, warnings: list[str]) -> Change:
    before = _fields(current, defaults=True) if current else {}
    after = _fields(item, defaults=current is not None)
    differences = [
        Difference(field=key, before=_redact(before, key), after=_redact(after, key))
        for key in after | before
        if before.get(key) != after.get(key)
    ]
    change: ChangeKind = "created" if current is None else "changed" if differences else "unchanged"
    return Change(key=item.key, change=change, differences=differences, warnings=warnings)


def _fields(item: Service | Lease, *, defaults: bool) -> dict[str, Any]:
    in_key = {"name", "between"}
    return dict(
        _flatten(item.model_dump(mode="json", exclude=in_key, exclude_defaults=not defaults))
    )


def _flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _redact(values: Mapping[str, Any], field: str) -> object:
    """Dry runs end up in the logs of CI, and variables often hold secrets."""
    value = values.get(field)
    return "(hidden)" if field.startswith("run.env.") and value is not None else value
