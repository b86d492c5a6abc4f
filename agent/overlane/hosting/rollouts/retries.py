"""Further tries of a version that has failed, while nothing better runs."""

from contextlib import suppress

from overlane.errors import RefusedError
from overlane.hosting.backoff import max_back_off_s
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.rollouts.canaries import Canaries
from overlane.hosting.rollouts.settling import has_settled
from overlane.hosting.rollouts.survey import why_never_try
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.versions import Versions
from overlane.policy.selection import why_not_host


def retry_after_s(service: Service, failures: int) -> float:
    """1, 2, 4 and so on."""
    return min(2.0 ** min(failures - 1, 10), max_back_off_s(service))


class Retries:
    """Acts for `RolloutController` after a back-off. With no good server to lose, none is asked."""

    def __init__(self, view: View, canaries: Canaries, instances: Instances) -> None:
        self._view = view
        self._canaries = canaries
        self._instances = instances

    def is_involved(self, versions: Versions) -> bool:
        name = versions.declared.name
        here = self._instances.of(name) or name in self._instances.isolated
        return bool(here) or self._needs_isolated(versions)

    def offer(self, versions: Versions, instance: Instance) -> None:
        """A new instance turns to it once the last good version has failed to start here."""
        if versions.last_good and instance.only_room is None and self._may_try(versions):
            instance.upgrade.candidate = versions.declared
            instance.upgrade.canary = instance.why_starting is not None

    def step(self, versions: Versions, since: float) -> bool:
        """Returns whether the version has now settled here."""
        candidate = versions.declared
        running = list(self._instances.of(candidate.name))
        for instance in running:
            # With no last good version, one that is ready runs the declared one already.
            due = instance.unready_endpoint if versions.last_good else instance.address
            if due and not instance.upgrade.canary and self._may_try(versions):
                instance.upgrade.candidate, instance.upgrade.canary = candidate, True
                instance.update(versions.in_force)
        if isolated := self._instances.isolated.get(candidate.name):
            running.append(isolated)
        elif self._needs_isolated(versions):
            with suppress(RefusedError):  # the next step tries again
                self._canaries.start_isolated(candidate)
        return any(x.upgrade.canary and has_settled(x, candidate, since) for x in running)

    def _may_try(self, versions: Versions) -> bool:
        """Not while the last good version serves on a node where a pass would replace it."""
        reports, nodes = self._view.instances.reports(versions.declared.name), self._view.nodes
        serves = versions.last_good and any(
            report.status == "ready" and not why_never_try(versions, nodes[node])
            for node, report in reports.items()
        )
        return not (serves or self._canaries.why_not_here(versions))

    def _needs_isolated(self, versions: Versions) -> bool:
        """Where it failed, if no ordinary instance there could turn to it."""
        good, me = versions.last_good, self._view.nodes[self._view.name]
        if not (good and me.profile and versions.node == me.name):
            return False
        statuses = {each.status for each in self._view.instances.reports(good.name).values()}
        return (
            statuses == {"failed"}
            and bool(good.instance.max_rooms == 1 or why_not_host(good, me.name, me.profile))
            and not self._canaries.why_not_here(versions)
            and not self._canaries.why_not_start(versions.declared)
        )
