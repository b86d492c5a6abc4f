"""What a write of a service puts in the catalog: whether it needs a canary, and its history."""

from dataclasses import dataclass

from overlane.api.rollout_status import RolloutStatus
from overlane.errors import RefusedError
from overlane.hosting.rollouts.survey import knows_canaries
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.versions import ServiceEntry, entry_of
from overlane.policy.rollouts import history_of
from overlane.policy.selection import fits, need_at_host, why_not_host
from overlane.state.catalog import LiveCatalog
from overlane_protocol.address import split_address


@dataclass
class ServiceEntries:
    """Decides that for the catalog's routes, from how the service runs now."""

    catalog: LiveCatalog
    view: View
    status: RolloutStatus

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
        if (versions and versions.outcome == "failed") or self.status.progress(
            name
        ).state == "partial":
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

    def _is_untried(self, service: Service) -> bool:
        """Whether a canary could show what neither an earlier one nor a running instance does."""
        versions = self.catalog.versions.get(service.name)
        passed = versions and versions.history.canary and versions.outcome == "passed"
        if versions and passed and versions.declared.requires == service.requires:
            return False
        return "ready" not in self.status.statuses(service) and not self._only_older_hosts(service)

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
