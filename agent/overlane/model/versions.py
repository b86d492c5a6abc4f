"""The versions of a service: the declared one, the one before it, and which is in force."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from pydantic import Field

from overlane.model.base import Model, compact, from_peer
from overlane.model.catalog import Service
from overlane.model.revision_label import with_revision_label

# What a server is started with, and where. These wait for the canary, and the rest does not.
HELD_KEYS = ("run", "instance", "lane", "requires", "start_timeout_s")

Outcome = Literal["pending", "passed", "failed"]


def same_backend(a: Service, b: Service, node: str) -> bool:
    """Whether a backend that the node has started for one version will do for the other."""
    return a is b or (
        _same_run(a, b, node)
        and a.protocol == b.protocol
        and a.instance_need == b.instance_need
        and (a.run.image is None or a.host_need[:2] == b.host_need[:2])  # a container's limits
    )


def _same_run(a: Service, b: Service, node: str) -> bool:
    if not (a.run.endpoints and b.run.endpoints):
        return a.run == b.run
    mine, theirs = (
        vars(run) | {"endpoints": (run.endpoints or {}).get(node)} for run in (a.run, b.run)
    )
    return mine == theirs


def needs_new_backend(old: Service, new: Service) -> bool:
    return not all(same_backend(old, new, node) for node in new.run.endpoints or [""])


def share_a_port(a: Service, b: Service) -> bool:
    return a.run.port is not None and a.run.port == b.run.port and not (a.run.image or b.run.image)


def one_per_node(service: Service) -> bool:
    """Whether it is an endpoint or has a fixed port, so that a node can have no second instance."""
    return bool(service.run.endpoints) or share_a_port(service, service)


class History(Model):
    """What a service's catalog entry says of the write that made it."""

    before: dict[str, Any] | None = None
    """The keys in which the version before differs. None stands for a default."""
    canary: bool = False
    """The version has an outcome only once a canary has tried it."""
    held: bool = False
    """The version before stays in force unless this one passes."""
    eager: bool = False
    """A canary is started even if the service has no instance."""


class ServiceEntry(Service):
    """The payload of `service/NAME`. An older agent reads it as the service alone."""

    history: History | None = None


def entry_of(service: Service, history: History | None) -> ServiceEntry:
    fields = _fields(service)
    if service.revision > 1:
        fields["requires"] = with_revision_label(service.requires)
    return ServiceEntry.model_construct(**fields, history=history)


class _StandIn(Service):
    """A last good version that older hosts could run, had they not only the declared one."""

    declared_revision: int = Field(exclude=True)

    @property
    def revision(self) -> int:
        return self.declared_revision


def difference(service: Service, before: Service) -> dict[str, Any]:
    """For `History.before`."""
    new, old = compact(service), compact(before)
    return {key: old.get(key) for key in new | old if old.get(key) != new.get(key)}


@dataclass(frozen=True)
class Versions:
    """A service's entry with its history, and what has become of it."""

    declared: Service
    history: History
    stamp_ms: int  # of the entry; an outcome holds for that one write
    outcome: Outcome
    node: str = ""  # where it failed
    cause: str = ""

    @cached_property
    def before(self) -> Service | None:
        """Raises ValueError if the entry is bad."""
        if self.history.before is None:
            return None
        keys = compact(self.declared) | self.history.before | {"name": self.declared.name}
        return from_peer(Service, {key: value for key, value in keys.items() if value is not None})

    @property
    def last_good(self) -> Service | None:
        """The version that stands in for the declared one, if any does."""
        return self.before if self.history.held and self.outcome != "passed" else None

    @cached_property
    def in_force(self) -> Service:
        """What lanes are placed by, and what every instance but a canary runs."""
        declared, good = self.declared, self.last_good
        if good is None:
            return declared
        held = {key: getattr(good, key) for key in HELD_KEYS}
        old, new = good.run.endpoints, declared.run.endpoints
        if old and new and self.outcome == "pending":  # only an address has an older version
            endpoints = {node: old.get(node, address) for node, address in new.items()}
            held["run"] = good.run.model_copy(update={"endpoints": endpoints})
        fields = _fields(declared) | held
        if declared.revision > good.revision:
            return _StandIn.model_construct(**fields, declared_revision=declared.revision)
        return Service.model_construct(**fields)


def _fields(service: Service) -> dict[str, Any]:
    return {key: getattr(service, key) for key in Service.model_fields}
