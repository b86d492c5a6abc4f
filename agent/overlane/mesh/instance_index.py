"""Where each service's instances are, kept up to date as the nodes' records arrive."""

from collections.abc import Mapping, Sequence, Set
from functools import partial

from overlane.model.catalog import Service
from overlane.model.records import InstanceReport
from overlane.policy.selection import rendezvous_rank
from overlane.runtime.topic import Topic

Reports = Mapping[str, InstanceReport]


class InstanceIndex:
    """Owns the view's instances by service, so that counting them never walks the nodes."""

    def __init__(self) -> None:
        self.changed: Topic[Set[str]] = Topic()  # services whose reports or hosts may differ
        self._by_node: dict[str, Reports] = {}
        self._by_service: dict[str, dict[str, InstanceReport]] = {}
        self._hosts: dict[str, dict[str, int]] = {}  # and how many instances each has
        self._totals: dict[str, int] = {}
        self._ranked: dict[str, tuple[str, ...]] = {}  # sorted when they are first asked for

    def reports(self, service: str) -> Reports:
        """By present node, with those that have failed or are out of service."""
        return self._by_service.get(service, {})

    def host_count(self, service: str) -> int:
        return len(self._hosts.get(service, ()))

    def instance_count(self, service: str) -> int:
        return self._totals.get(service, 0)

    def at_limit(self, service: Service) -> bool:
        limit = service.max_instances
        return limit is not None and self.instance_count(service.name) >= limit

    def hosts(self, service: str) -> Sequence[str]:
        if service not in self._hosts:
            return ()
        if service not in self._ranked:
            ranked = sorted(self._hosts[service], key=partial(rendezvous_rank, service))
            self._ranked[service] = tuple(ranked)
        return self._ranked[service]

    def update(self, node: str, reports: Reports, *, in_service: bool) -> None:
        """Replaces a node's reports, which are by service."""
        gone = self._by_node.pop(node, {}).keys() - reports.keys()
        for service in gone:
            self._set_host(service, node, None)
            del self._by_service[service][node]
            if not self._by_service[service]:
                del self._by_service[service]
        for service, report in reports.items():
            is_host = in_service and report.status != "failed"
            self._set_host(service, node, report.count if is_host else None)
            self._by_service.setdefault(service, {})[node] = report
        if reports:
            self._by_node[node] = reports
        self.changed.publish(gone | reports.keys())

    def _set_host(self, service: str, node: str, count: int | None) -> None:
        """The count is None if the node is no host."""
        hosts = self._hosts.get(service, {})
        if (before := hosts.get(node)) == count:
            return
        if before is None or count is None:
            self._ranked.pop(service, None)
        if count is None:
            del hosts[node]
        else:
            hosts[node] = count
        self._hosts[service] = hosts
        self._totals[service] = self.instance_count(service) + (count or 0) - (before or 0)
        if not hosts:
            del self._hosts[service], self._totals[service]
