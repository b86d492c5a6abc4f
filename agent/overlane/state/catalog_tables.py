"""The catalog's entries, decoded into a table for each kind."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from overlane.errors import not_found
from overlane.model.adjustment import Adjustment
from overlane.model.base import Model, from_peer
from overlane.model.catalog import Lease, NodeState, Reward, Service
from overlane.model.ports import ListenClaim
from overlane.model.revision_label import without_revision_label
from overlane.model.versions import History, Versions
from overlane.runtime.topic import Topic
from overlane.state.port_index import PortIndex
from overlane_protocol import codec
from overlane_protocol.entries import FAILED, OUTCOMES, PASSED, subject_of
from overlane_protocol.envelope import RejectedError
from overlane_protocol.messages import Entry
from overlane_protocol.serials import writer_name
from overlane_protocol.trust.signed_catalog import PLANNED


class Batch:
    """Changes to the tables, worked out ahead so that the step which makes them all is short."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.replaced: list[Model | None] = []  # one for each entry
        self.written = defaultdict[str, dict[str, Model]](dict)  # by kind and name
        self.stamps: dict[str, int] = {}
        self.versions: dict[str, Versions] = {}
        self.staged: set[str] = set()  # keys, as several entries may lead to one
        self.removed: list[tuple[dict[str, Any], str]] = []  # a table and a key
        self.moved: list[tuple[PortIndex, str, int | None, int | None]] = []


class CatalogTables:
    """Owns the tables. Leases, nodes and rewards are as the planner has adjusted them."""

    def __init__(self, held: Mapping[str, Entry], rejected: Counter[str]) -> None:
        self.services: dict[str, Service] = {}  # as they are in force
        self.versions: dict[str, Versions] = {}  # of the services whose entries have a history
        self.leases: dict[str, Lease] = {}  # by `lease_name`
        self.nodes: dict[str, NodeState] = {}
        self.rewards: dict[str, Reward] = {}  # by service
        self.claims: dict[str, ListenClaim] = {}  # by service
        self.by_listen, self.by_run_port = PortIndex(self.services), PortIndex(self.services)
        self.changed: Topic[()] = Topic()  # once for each batch
        self._held = held
        self._rejected = rejected
        self._stamps: dict[str, int] = {}  # of what the tables hold, by key
        self._tables: dict[str, tuple[type[Model], dict[str, Any]]] = {
            "service": (Service, self.services),
            "lease": (Lease, self.leases),
            "node": (NodeState, self.nodes),
            "reward": (Reward, self.rewards),
            "claim": (ListenClaim, self.claims),
        }

    def service(self, name: str) -> Service:
        if name not in self.services:
            raise not_found("service", name, self.services)
        return self.services[name]

    def declared(self, name: str) -> Service | None:
        """The service as it was written, whatever has become of its rollout."""
        versions = self.versions.get(name)
        return versions.declared if versions else self.services.get(name)

    def keys_of(self, service: str) -> list[str]:
        """Its entry, and those that go when it does."""
        keys = (kind + service for kind in ("reward/", "claim/", *OUTCOMES))
        live = [key for key in keys if key in self._held and self._held[key].payload is not None]
        planned = [f"reward/{service}"] * (service in self.rewards)
        return [f"service/{service}", *{*live, *planned}]

    def reward(self, service: Service) -> float:
        """The charge, as it is weighed against shadow prices."""
        scaled = self.rewards.get(service.name)
        return (service.charge or 0) * (scaled.factor if scaled else 1)

    def stamp_ms(self, key: str) -> int:
        return self._stamps.get(key, 0)

    def _stage(self, changed: Entry, batch: Batch) -> None:
        """The entry may have been dropped, or replaced again."""
        key = changed.key.removeprefix(PLANNED)
        key = subject_of(key) if key.startswith(OUTCOMES) else key
        if key in batch.staged:
            return
        batch.staged.add(key)
        kind, _, name = key.partition("/")
        if kind not in self._tables:
            return  # a newer version's; it is kept and passed on all the same
        model, table = self._tables[kind]
        entry, planned, before = self._held.get(key), self._held.get(PLANNED + key), table.get(name)
        stamps = [each.stamp_ms for each in (entry, planned) if each]
        if not stamps and before is None:
            self._stamps.pop(key, None)  # an old deletion was dropped, which is no news
            return
        try:
            value, versions = self._value_of(entry, model)
        except (ValueError, RejectedError):
            self._rejected["bad_value"] += 1
            self._stamps[key] = max(stamps)
            return
        if (adjustment := _adjustment(planned)) and adjustment.of_ms == _stamp_of(entry):
            value = adjustment.applied_to(kind, value)
        same = value == before and (kind != "service" or versions == self.versions.get(name))
        if stamps and max(stamps) == self._stamps.get(key) and same:
            return  # it was only signed anew
        if entry and kind == "service" and entry.stamp_ms != self._stamps.get(key):
            changed = entry  # the write is the news, though its outcome may have come first
        batch.entries.append(
            changed if changed.key in self._held else changed._replace(payload=None)
        )
        batch.replaced.append(before)
        if value is None:
            batch.removed.append((table, name))
        else:
            batch.written[kind][name] = value
        if stamps:
            batch.stamps[key] = max(stamps)
        else:
            batch.removed.append((self._stamps, key))
        if kind == "service":
            self._stage_service(name, before, value, versions, batch)

    def _stage_service(
        self,
        name: str,
        old: Service | None,
        new: Service | None,
        versions: Versions | None,
        batch: Batch,
    ) -> None:
        if versions:
            batch.versions[name] = versions
        elif name in self.versions:
            batch.removed.append((self.versions, name))
        indexes = self.by_listen, self.by_run_port
        for index, before, after in zip(indexes, _ports(old), _ports(new), strict=True):
            if before != after:
                batch.moved.append((index, name, before, after))

    def _value_of(self, entry: Entry | None, model: type[Model]) -> tuple[Any, Versions | None]:
        """Of a service with a history, it is the version in force."""
        if entry is None or entry.payload is None:
            return None, None
        plain = without_revision_label(codec.unpack(entry.payload), "requires")
        value = from_peer(model, plain)
        if isinstance(value, Service) and (versions := self._versions_in(entry, value, plain)):
            return versions.in_force, versions
        return value, None

    def _versions_in(self, entry: Entry, service: Service, plain: Any) -> Versions | None:
        if (written := plain.get("history")) is None:
            return None
        history, stamp_ms = from_peer(History, written), entry.stamp_ms
        passed, failed = (self._outcome(kind + service.name, stamp_ms) for kind in (PASSED, FAILED))
        if passed or not history.canary:  # if two sides of a partition differ, it has passed
            return Versions(service, history, stamp_ms, "passed")
        if failed is None:
            return Versions(service, history, stamp_ms, "pending")
        cause = (failed.payload or b"").decode(errors="ignore")
        return Versions(service, history, stamp_ms, "failed", writer_name(failed), cause)

    def _outcome(self, key: str, stamp_ms: int) -> Entry | None:
        held = self._held.get(key)
        return held if held and held.stamp_ms == stamp_ms and held.payload is not None else None

    def _apply(self, batch: Batch) -> None:
        for kind, values in batch.written.items():
            self._tables[kind][1].update(values)
        self._stamps.update(batch.stamps)
        self.versions.update(batch.versions)
        for table, key in batch.removed:
            table.pop(key, None)
        for index, name, before, after in batch.moved:
            index.move(name, before, after)

    def _adjustment_to(self, key: str, value: Model | None) -> Adjustment:
        return Adjustment.giving(value, _stamp_of(self._held.get(key)))


def _stamp_of(entry: Entry | None) -> int:
    return entry.stamp_ms if entry else 0


def _adjustment(entry: Entry | None) -> Adjustment | None:
    """A bad one is passed over, so that it hides nothing of the operator's."""
    if entry and entry.payload:
        with suppress(ValueError, RejectedError):
            return from_peer(Adjustment, codec.unpack(entry.payload))
    return None


def _ports(service: Service | None) -> tuple[int | None, int | None]:
    return (service.listen, service.run.port) if service else (None, None)
