"""What the nodes say of each rollout, and which of them could try a version."""

from collections.abc import Mapping

from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.records import RolloutReport, RolloutReports
from overlane.model.versions import Versions, same_backend
from overlane.policy.rollouts import Host
from overlane.policy.selection import fits, shortfall, why_not_host
from overlane_protocol import revisions
from overlane_protocol.messages import Member, Record

SECTION = "rollouts"


def knows_canaries(node: Node) -> bool:
    return node.speaks(revisions.CANARIES)


class RolloutSurvey:
    """Owns the present nodes' reports by service, so that reading a rollout walks no others."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._by_node: dict[str, Mapping[str, RolloutReport]] = {}
        self._by_service: dict[str, dict[str, RolloutReport]] = {}
        view.updated.subscribe(self._update)

    def reports(self, versions: Versions) -> dict[str, RolloutReport]:
        """By server, those that are about this write."""
        known = self._by_service.get(versions.declared.name, {})
        return {
            node: each
            for node, each in known.items()
            if each.stamp_ms == versions.stamp_ms
            and (profile := self._view.nodes[node].profile)
            and profile.role == "server"
        }

    def hosts(self, versions: Versions) -> dict[str, Host]:
        """Those that may try the version. One with no report on this write is expected to."""
        name, found = versions.declared.name, {}
        reports, running = self._by_service.get(name, {}), self._view.instances.reports(name)
        for node in reports.keys() | self._view.hosts_of(name):
            if self.why_not_try(versions, self._view.nodes[node]):
                continue
            report = reports.get(node)
            if report and report.stamp_ms == versions.stamp_ms and report.behind is None:
                found[node] = Host(node, report.able, report.canaries, report.settled)
            else:
                canaries = report.canaries if report else 0
                able = running[node].count if node in running else 0
                found[node] = Host(node, max(able, canaries), canaries, 0)
        return found

    def why_not_try(self, versions: Versions, node: Node) -> str | None:
        """Why no instance on that node can be a canary."""
        if state := self._view.out_of_service.get(node.name):
            return state.why
        return why_never_try(versions, node)

    def why_not_start(self, versions: Versions, node: Node) -> str | None:
        """Why that node cannot start a canary."""
        if why := self.why_not_try(versions, node):
            return why
        report = self._by_service.get(versions.declared.name, {}).get(node.name)
        if report and report.stamp_ms == versions.stamp_ms and report.error:
            return report.error
        need = versions.declared.instance_need
        return None if fits(need, node.free) else shortfall(need, node.free)

    def _update(self, item: Member | Record) -> None:
        if isinstance(item, Record) and item.section != SECTION:
            return
        node, present = item.name, self._view.is_present(item.name)
        for service in self._by_node.pop(node, ()):
            del self._by_service[service][node]
            if not self._by_service[service]:
                del self._by_service[service]
        if section := self._view.section(node, SECTION, RolloutReports) if present else None:
            self._by_node[node] = section.by_service
            for service, report in section.by_service.items():
                self._by_service.setdefault(service, {})[node] = report


def why_never_try(versions: Versions, node: Node) -> str | None:
    """What rules a node out for as long as its profile stays the same."""
    candidate, good = versions.declared, versions.last_good
    if node.profile is None:
        return "it has only just joined"
    if why := why_not_host(candidate, node.name, node.profile):
        return why
    if not knows_canaries(node):
        return "its release takes every change at once"
    if good and same_backend(good, candidate, node.name):
        return "its endpoint has not changed"
    return None
