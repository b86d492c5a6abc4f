"""Takes each changed service through its canary to an outcome, with no leader.

Every host reports its instances' part, so each can tell whether one of its own is a canary. A
canary's node writes the outcome to the catalog, which decides what is in force. A version that
has failed is tried again while nothing better runs, and a pass then overrules the failure.
"""

import logging
import time
from collections.abc import Callable, Coroutine, Set
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from overlane.errors import OverlaneError
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.rollouts.canaries import Canaries
from overlane.hosting.rollouts.retries import Retries, retry_after_s
from overlane.hosting.rollouts.settling import runs
from overlane.hosting.rollouts.survey import RolloutSurvey, why_never_try
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.records import RolloutReport, RolloutReports
from overlane.model.versions import Versions
from overlane.policy.rollouts import Host, has_passed
from overlane.runtime.events import EventLog
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane_protocol.messages import Member, Record


@dataclass
class _Write:
    """What this node knows of one write of a service."""

    stamp_ms: int
    since: float
    failure: str | None = None  # of a canary here
    failures: int = 0
    retry_at: float = 0.0

    def back_off(self, service: Service) -> None:
        self.failures += 1
        self.retry_at = time.monotonic() + retry_after_s(service, self.failures)


class RolloutController:
    """Owns this node's reports, and steps only the rollouts in which it may have a part."""

    def __init__(
        self,
        view: View,
        catalog: LiveCatalog,
        survey: RolloutSurvey,
        canaries: Canaries,
        instances: Instances,
        publish: Callable[[RolloutReports], None],
        events: EventLog,
    ) -> None:
        self._view = view
        self._catalog = catalog
        self._survey = survey
        self._canaries = canaries
        self._retries = Retries(view, canaries, instances)
        self._instances = instances
        self._publish = publish
        self._events = events
        self._writes: dict[str, _Write] = {}  # by service
        self._reports: dict[str, RolloutReport] = {}
        self._unpublished = False
        self._pending = {name for name, x in catalog.versions.items() if x.outcome == "pending"}
        self._failed = {name for name, x in catalog.versions.items() if x.outcome == "failed"}
        self._due = set(self._pending)
        catalog.service_changed.subscribe(self._service_changed)
        view.updated.subscribe(self._node_changed)
        view.instances.changed.subscribe(self._hosts_changed)
        instances.starting.subscribe(self._instance_starting)
        instances.state_changed.subscribe(self._instance_changed)
        instances.canary_failed.subscribe(self._canary_failed)

    def step(self) -> Coroutine[Any, Any, None] | None:
        """With no rollout under way, it does not even cost a task."""
        return self._step() if self._due or self._unpublished else None

    async def _step(self) -> None:
        due, self._due = self._due, set()
        async for name in in_slices(sorted(due)):
            self._follow(name)
            versions = self._catalog.versions.get(name)
            if versions and versions.outcome == "pending" and self._is_involved(versions):
                self._due.add(name)
                await self._advance(versions)
            elif versions and versions.outcome == "failed" and self._retries.is_involved(versions):
                self._due.add(name)
                await self._retry(versions)
        if self._unpublished:
            self._unpublished = False
            self._publish(RolloutReports.model_construct(by_service=dict(self._reports)))

    def _is_involved(self, versions: Versions) -> bool:
        name = versions.declared.name
        if self._write_of(versions).failure or name in self._instances.isolated:
            return True
        wanted = versions.history.eager or self._view.instances.host_count(name)
        return bool(wanted) and not why_never_try(versions, self._view.nodes[self._view.name])

    async def _advance(self, versions: Versions) -> None:
        name, me = versions.declared.name, self._view.name
        own, hosts = self._reports.get(name), self._survey.hosts(versions)
        hosts[me] = Host(me, own.able, own.canaries, own.settled) if own else Host(me, 0, 0, 0)
        failure = self._write_of(versions).failure
        if not failure and self._has_failed(versions):
            return
        if failure or (hosts[me].settled and has_passed(versions.declared, hosts.values())):
            with suppress(OverlaneError):  # the disk is full; the next step tries again
                await self._catalog.write_outcome(versions, failure)
        elif not any(host.able for host in hosts.values()):
            await self._canaries.start_in_turn(versions)

    def _may_retry(self, versions: Versions) -> bool:
        failed = versions.outcome == "failed"
        return failed and time.monotonic() >= self._write_of(versions).retry_at

    async def _retry(self, versions: Versions) -> None:
        write = self._write_of(versions)
        if self._may_retry(versions) and self._retries.step(versions, write.since):
            with suppress(OverlaneError):  # the disk is full; the next step tries again
                await self._catalog.write_outcome(versions, None)

    def _follow(self, name: str) -> None:
        """Brings this node's instances and its report in line with the catalog."""
        versions, report = self._catalog.versions.get(name), None
        if versions is None:
            if self._writes.pop(name, None):
                self._clear_errors(name)
            self._canaries.dismiss(name, self._catalog.services.get(name))
        elif versions.outcome != "pending" or self._has_failed(versions):
            if not self._may_retry(versions):
                self._canaries.dismiss(name, versions.in_force)
            report = self._report_after(versions)
        elif self._instances.of(name) or self._is_involved(versions):
            report = self._canaries.choose(versions, self._write_of(versions).since)
            report = report if report.able or report.error or self._instances.of(name) else None
        if report != self._reports.get(name):
            self._unpublished = True
            if report:
                self._reports[name] = report
            else:
                del self._reports[name]

    def _report_after(self, versions: Versions) -> RolloutReport | None:
        running, stamp_ms = self._instances.of(versions.declared.name), versions.stamp_ms
        failure, declared = self._write_of(versions).failure, versions.declared
        retried = sum(x.upgrade.canary and bool(x.address) and runs(x, declared) for x in running)
        if retried and versions.outcome == "failed":
            return RolloutReport(stamp_ms=stamp_ms, canaries=retried, retrying=True)
        if failure and versions.outcome != "passed":
            return RolloutReport(stamp_ms=stamp_ms, failed=True, error=failure)
        behind = [x for x in running if x.only_room is None and not runs(x, versions.in_force)]
        error = next((each.upgrade.error for each in behind if each.upgrade.stuck), None)
        report = RolloutReport(stamp_ms=stamp_ms, behind=len(behind), error=error)
        return report if running else None

    def _has_failed(self, versions: Versions) -> bool:
        """A report may be ahead of the outcome, and no other canary must begin meanwhile."""
        reports = self._survey.reports(versions).values()
        return bool(self._write_of(versions).failure) or any(each.failed for each in reports)

    def _write_of(self, versions: Versions) -> _Write:
        """A new write is a new try, so what has failed before no longer counts."""
        name = versions.declared.name
        write = self._writes.get(name)
        if write is None or write.stamp_ms != versions.stamp_ms:
            write = self._writes[name] = _Write(versions.stamp_ms, time.monotonic())
            if versions.outcome == "pending":
                self._instances.forget_failures(name)
            self._canaries.stop_unused(name)
            self._clear_errors(name)
        return write

    def _clear_errors(self, name: str) -> None:
        for instance in self._instances.of(name):
            instance.upgrade.begin_anew()
            instance.upgrade.canary_error = None

    def _service_changed(self, name: str) -> None:
        versions = self._catalog.versions.get(name)
        outcome, write = versions.outcome if versions else None, self._writes.get(name)
        was_pending, was_failed = name in self._pending, name in self._failed
        for names, kind in (self._pending, "pending"), (self._failed, "failed"):
            (names.add if outcome == kind else names.discard)(name)
        if versions and outcome != "pending" and versions.history.canary:
            if was_pending or (was_failed and outcome == "passed"):
                self._announce(versions)
            known = was_failed and write and write.stamp_ms == versions.stamp_ms
            if outcome == "failed" and not known:
                self._write_of(versions).back_off(versions.declared)
        if versions or name in self._writes:
            self._due.add(name)
            self._follow(name)

    def _announce(self, versions: Versions) -> None:
        name, outcome = versions.declared.name, versions.outcome
        text, level = f"the new version of {name} has passed its canary", logging.INFO
        if outcome == "failed":
            text = f"the new version of {name} failed on {versions.node}: {versions.cause}"
            level = logging.WARNING
        self._events.emit("rollout", text, level, service=name, outcome=outcome)

    def _node_changed(self, item: Member | Record) -> None:
        if isinstance(item, Record) and (item.name, item.section) == (self._view.name, "profile"):
            self._due |= self._pending

    def _hosts_changed(self, services: Set[str]) -> None:
        """By a report, or as a node has come, gone, or entered or left service."""
        for names in self._pending, self._failed:
            self._due |= names & services

    def _instance_starting(self, instance: Instance) -> None:
        versions = self._catalog.versions.get(instance.service.name)
        if versions and versions.outcome == "pending" and not self._has_failed(versions):
            self._canaries.offer(versions, instance)
        elif versions and self._may_retry(versions):
            self._retries.offer(versions, instance)

    def _instance_changed(self, instance: Instance) -> None:
        if instance.service.name in self._catalog.versions:
            self._due.add(instance.service.name)

    def _canary_failed(self, instance: Instance, candidate: Service, cause: str) -> None:
        versions = self._catalog.versions.get(candidate.name)
        if versions and versions.outcome == "pending" and versions.declared == candidate:
            write = self._write_of(versions)
            write.failure = write.failure or cause
            self._due.add(candidate.name)
            if versions.last_good:
                self._canaries.stop_unused(candidate.name, failed=True)
        elif versions and versions.outcome == "failed" and versions.declared == candidate:
            self._write_of(versions).back_off(candidate)
