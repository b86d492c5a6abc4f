"""How far a service's latest change has come, and what a write of a service must say of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal

from pydantic import BaseModel, Field

from overlane.errors import RefusedError
from overlane.hosting.rollouts.survey import RolloutSurvey, knows_canaries
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.records import RolloutReport
from overlane.model.versions import ServiceEntry, Versions, entry_of
from overlane.policy.rollouts import canaries_needed, history_of
from overlane.policy.selection import fits, need_at_host, why_not_host
from overlane.state.catalog import LiveCatalog
from overlane_protocol.address import split_address

MAX_REASONS = 16  # of a blocked rollout; in a large overlay most nodes would say the same
# How an instance's report begins when it keeps its old server. Release 1.0 says no more than this.
NOT_TAKEN = "the changed service"

State = Literal["waiting", "blocked", "canary", "rolling", "done", "partial", "failed"]


class Progress(BaseModel):
    """The state of a rollout, as this node sees it."""

    state: State
    ready: int = 0  # the canaries that have settled; after those, the hosts that have the version
    total: int = 0
    nodes: list[str] = Field(default_factory=list)  # those that it waits for
    errors: dict[str, str] = Field(default_factory=dict)  # by node
    last_good: bool = False  # whether the version before is in force


@dataclass
class RolloutStatus:
    """Reads rollouts from the catalog and the nodes' reports, for the catalog's routes."""

    catalog: LiveCatalog
    view: View
    survey: RolloutSurvey

    def progress(self, name: str) -> Progress:
        versions = self.catalog.versions.get(name)
        reports = self.survey.reports(versions) if versions else {}
        if versions is None or versions.outcome == "passed":
            return self._unavailable(name) or self._spread(name, reports if versions else None)
        errors = {versions.node: versions.cause} if versions.outcome == "failed" else {}
        errors |= {node: each.error or "" for node, each in reports.items() if each.failed}
        progress = Progress(state="failed", errors=errors) if errors else self._trial(versions)
        retrying = sorted(node for node, each in reports.items() if each.retrying)
        if versions.outcome == "failed" and retrying:
            progress = Progress(state="canary", total=1, nodes=retrying)
        progress.last_good = versions.last_good is not None
        return progress

    def entry(self, service: Service, *, try_now: bool) -> ServiceEntry:
        """What to write for a service."""
        name = service.name
        old, versions = self.catalog.declared(name), self.catalog.versions.get(name)
        broken = self._is_broken(name) or (old is not None and self._gets_no_lanes(old, service))
        untried = try_now and self._is_untried(service)
        history = history_of(
            service, old, versions, broken=broken, try_now=try_now, untried=untried
        )
        if history and history.canary and self._only_older_hosts(service):
            history = history.model_copy(update={"canary": False, "held": False, "eager": False})
        return entry_of(service, history)

    def needs_another_try(self, name: str, *, try_now: bool) -> bool:
        """Whether to write a service that has not changed."""
        versions = self.catalog.versions.get(name)
        if versions and versions.outcome == "pending":
            return try_now and not versions.history.eager
        if (versions and versions.outcome == "failed") or self.progress(name).state == "partial":
            return True
        service = self.catalog.declared(name)
        return try_now and (self._is_broken(name) or bool(service and self._is_untried(service)))

    def version_before(self, name: str) -> Service:
        self.catalog.service(name)
        versions = self.catalog.versions.get(name)
        try:
            before = versions.before if versions else None
        except ValueError:  # a later release wrote it
            raise RefusedError(f"This agent cannot read the earlier version of {name}.") from None
        if before is None:
            raise RefusedError(f"There is no earlier version of {name} to restore.")
        return before

    def _trial(self, versions: Versions) -> Progress:
        service, hosts = versions.declared, self.survey.hosts(versions).values()
        if not any(host.able for host in hosts):
            if not (versions.history.eager or self.view.instances.host_count(service.name)):
                return Progress(state="waiting")
            if blocked := self._blocked(partial(self.survey.why_not_start, versions)):
                return blocked
        return Progress(
            state="canary",
            ready=sum(host.settled for host in hosts),
            total=canaries_needed(service, hosts),
            nodes=sorted(host.name for host in hosts if host.canaries > host.settled),
        )

    def _blocked(self, why_not: Callable[[Node], str | None]) -> Progress | None:
        """If there is a reason against every node."""
        reasons = {}
        for node in self.view.present():
            if (why := why_not(node)) is None:
                return None
            reasons[node.name] = why
        servers = sorted(reasons, key=lambda name: "hosts nothing" in reasons[name])
        errors = {name: reasons[name] for name in islice(servers, MAX_REASONS)}
        return Progress(state="blocked", errors=errors)

    def _unavailable(self, name: str) -> Progress | None:
        """Of a version that is in force, if it has failed on every host or can have none."""
        if (service := self.catalog.services.get(name)) is None:  # deleted since it was written
            return None
        if statuses := self._statuses(service):
            return Progress(state="failed") if statuses == {"failed"} else None
        return self._blocked(partial(_why_unsuited, service))

    def _statuses(self, service: Service) -> set[str]:
        """Those of its instances on the nodes that suit this version."""
        reports, nodes = self.view.instances.reports(service.name), self.view.nodes
        return {x.status for node, x in reports.items() if not _why_unsuited(service, nodes[node])}

    def _is_untried(self, service: Service) -> bool:
        """Whether a canary could show what neither an earlier one nor a running instance does."""
        versions = self.catalog.versions.get(service.name)
        passed = versions and versions.history.canary and versions.outcome == "passed"
        if versions and passed and versions.declared.requires == service.requires:
            return False
        return "ready" not in self._statuses(service) and not self._only_older_hosts(service)

    def _spread(self, name: str, reports: Mapping[str, RolloutReport] | None) -> Progress:
        """Of a version that is in force. Without `reports`, no host is expected to send one."""
        progress = Progress(state="done")
        for node, running in sorted(self.view.instances.reports(name).items()):
            if running.status == "failed":
                continue
            if reports is not None and knows_canaries(self.view.nodes[node]):
                report = reports.get(node)
                behind = report is None or report.behind != 0
                error = report.error if report and report.behind else None
            else:
                error = running.error if (running.error or "").startswith(NOT_TAKEN) else None
                behind = error is not None or running.status == "starting"
            progress.total += 1
            if not behind:
                progress.ready += 1
            elif error:
                progress.errors[node] = error
            else:
                progress.nodes.append(node)
        progress.state = "rolling" if progress.nodes else "partial" if progress.errors else "done"
        return progress

    def _is_broken(self, name: str) -> bool:
        """Whether the declared version has failed somewhere, and runs nowhere."""
        reports, versions = self.view.instances.reports(name), self.catalog.versions.get(name)
        failed = bool(reports) or (versions is not None and versions.outcome == "failed")
        return failed and all(each.status == "failed" for each in reports.values())

    def _gets_no_lanes(self, old: Service, new: Service) -> bool:
        """Whether it runs nowhere because no node suits it, or maybe as it closes a loop."""
        if self.view.instances.host_count(old.name):
            return False
        for host, port in map(split_address, (old.run.endpoints or {}).values()):
            offered = old.listen and self.catalog.by_listen.at(port)
            if offered and any(node.client_host == host for node in self.view.present()):
                return True
        return not self._suits_a_node(old) and self._suits_a_node(new)

    def _suits_a_node(self, service: Service) -> bool:
        """Those that are away count too, as they may come back."""
        need = need_at_host(service, running=False)
        return any(
            node.profile
            and not why_not_host(service, node.name, node.profile)
            and fits(need, node.profile.capacity.limits)
            for node in self.view.nodes.values()
        )

    def _only_older_hosts(self, service: Service) -> bool:
        """Then no node would ever write an outcome."""
        older = False
        for node in self.view.present():
            if node.profile and not why_not_host(service, node.name, node.profile):
                if knows_canaries(node):
                    return False
                older = True
        return older


def _why_unsuited(service: Service, node: Node) -> str | None:
    return why_not_host(service, node.name, node.profile) if node.profile else None
