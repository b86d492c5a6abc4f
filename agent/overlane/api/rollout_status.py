"""How far a service's latest change has come."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal

from pydantic import BaseModel, Field

from overlane.hosting.rollouts.survey import RolloutSurvey, knows_canaries
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.records import RolloutReport
from overlane.model.versions import Versions
from overlane.policy.rollouts import canaries_needed
from overlane.policy.selection import why_not_host
from overlane.state.catalog import LiveCatalog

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
        if statuses := self.statuses(service):
            return Progress(state="failed") if statuses == {"failed"} else None
        return self._blocked(partial(_why_unsuited, service))

    def statuses(self, service: Service) -> set[str]:
        """Those of its instances on the nodes that suit this version."""
        reports, nodes = self.view.instances.reports(service.name), self.view.nodes
        return {x.status for node, x in reports.items() if not _why_unsuited(service, nodes[node])}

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


def _why_unsuited(service: Service, node: Node) -> str | None:
    return why_not_host(service, node.name, node.profile) if node.profile else None
