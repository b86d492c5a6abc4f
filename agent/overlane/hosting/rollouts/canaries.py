"""This node's canaries: which of its instances try a version, and starting one if none can."""

import asyncio
import math
import secrets
from contextlib import suppress
from functools import reduce

from overlane.errors import RefusedError
from overlane.hosting.drivers import Drivers
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.hosting.permits import StartPermits
from overlane.hosting.rollouts.permits import CanaryPermits
from overlane.hosting.rollouts.settling import has_settled, runs
from overlane.hosting.rollouts.survey import RolloutSurvey
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.records import RolloutReport
from overlane.model.resources import Resources
from overlane.model.versions import Versions, share_a_port
from overlane.policy.rollouts import Host, further_canaries
from overlane.policy.selection import fits, rendezvous_rank, shortfall, why_not_host
from overlane.runtime.tasks import Tasks

MAX_STARTED = 32  # at once with no lane asking, or a catalog of thousands would swamp the node


class Canaries:
    """Acts on this node's instances for `RolloutController`, while a version has no outcome."""

    def __init__(
        self,
        view: View,
        survey: RolloutSurvey,
        instances: Instances,
        drivers: Drivers,
        ledger: Ledger,
        start_permits: StartPermits,
        permits: CanaryPermits,
        tasks: Tasks,
    ) -> None:
        self._view = view
        self._survey = survey
        self._instances = instances
        self._drivers = drivers
        self._ledger = ledger
        self._start_permits = start_permits
        self._permits = permits
        self._tasks = tasks
        self._started: dict[str, Instance] = {}  # by service

    def choose(self, versions: Versions, since: float) -> RolloutReport:
        """Has this node's share of the instances take the version, which it has known `since`."""
        candidate, me = versions.declared, self._view.name
        running = list(self._instances.of(candidate.name))
        why_not = self.why_not_here(versions)
        able = [] if why_not else [each for each in running if self._can_take(each, candidate)]
        chosen = [each for each in able if each.upgrade.canary or runs(each, candidate)]
        isolated = [each for each in [self._instances.isolated.get(candidate.name)] if each]
        hosts = self._survey.hosts(versions)
        hosts[me] = Host(me, len(able + isolated), len(chosen + isolated), 0)
        slow = [x for x in running if versions.last_good and _keeps_lanes_waiting(x, since)]
        # Those with the most lanes show soonest what a version is worth.
        others = sorted((x for x in able if x not in chosen + slow), key=lambda x: -len(x.lanes))
        further = others[: further_canaries(candidate, hosts.values(), me)]
        for instance in running:
            upgrade, shared = instance.upgrade, instance.only_room is None
            upgrade.candidate = candidate if shared and not why_not else None
            upgrade.canary = instance in chosen and (
                instance not in slow or instance.start_fallback()
            )
            if instance in further:
                self._nominate(versions, instance, by_rank=True)
            self._update(instance, versions.in_force)
        return RolloutReport(
            stamp_ms=versions.stamp_ms,
            able=len(able + isolated),
            canaries=len(chosen + isolated) + sum(each.upgrade.canary for each in further),
            settled=sum(has_settled(each, candidate, since) for each in chosen + isolated),
            error=None if able or isolated else self.why_not_start(candidate),
        )

    def offer(self, versions: Versions, instance: Instance) -> None:
        """A new instance begins as a canary if the others are too few to be all of those."""
        candidate = versions.declared
        if instance.only_room is not None or self.why_not_here(versions):
            return
        if not fits(candidate.instance_need, self._ledger.free):
            return
        hosts = self._survey.hosts(versions)
        hosts.pop(self._view.name, None)
        here = sum(each.only_room is None for each in self._instances.of(candidate.name))
        able = sum(host.able for host in hosts.values()) + here
        instance.upgrade.candidate = candidate
        if able < candidate.rollout.canary:
            self._nominate(versions, instance, by_rank=False)

    async def start_in_turn(self, versions: Versions) -> None:
        """For a version that no instance can take. The first node by rank that can, does."""
        candidate, in_force, view = versions.declared, versions.in_force, self._view
        name, me = candidate.name, view.nodes[view.name]
        if len(self._started) >= MAX_STARTED or self._survey.why_not_start(versions, me):
            return
        own_rank = rendezvous_rank(name, me.name)
        ahead = (node for node in view.present() if rendezvous_rank(name, node.name) < own_rank)
        if self.why_not_start(candidate) or not all(
            self._survey.why_not_start(versions, node) for node in ahead
        ):
            return
        with suppress(RefusedError):  # the next step tries again
            if not self._may_take_lanes(versions):
                self.start_isolated(candidate)
            elif not in_force.min_instances:  # or else one is about to start anyway
                await self._start_permits.request(in_force)
                if not self._instances.of(name):
                    self._started[name] = self._instances.start(in_force)
                    self._started[name].idle_since = -math.inf  # it stops unless a lane uses it

    def start_isolated(self, candidate: Service) -> None:
        room = f"canary-{secrets.token_hex(4)}" if candidate.instance.max_rooms == 1 else None
        self._started[candidate.name] = self._instances.start_isolated(candidate, room)

    def why_not_here(self, versions: Versions) -> str | None:
        me, candidate = self._view.nodes[self._view.name], versions.declared
        return self._survey.why_not_try(versions, me) or self._drivers.why_not_run(candidate)

    def why_not_start(self, candidate: Service) -> str | None:
        if any(share_a_port(candidate, x.service) for x in self._instances.of(candidate.name)):
            return f"an instance that cannot take the change has port {candidate.run.port}"
        need, free = candidate.instance_need, self._ledger.free
        lack = None if fits(need, free) else shortfall(need, free)
        return self._drivers.why_not_run(candidate) or lack

    def dismiss(self, name: str, in_force: Service | None) -> None:
        """Leaves every instance of the service with the version in force."""
        self.stop_unused(name)
        for instance in list(self._instances.of(name)):
            instance.upgrade.candidate, instance.upgrade.canary = None, False
            self._update(instance, in_force)

    def stop_unused(self, name: str, *, failed: bool = False) -> None:
        """After a pass, one that can take lanes is left to the sweep."""
        started = self._started.pop(name, None)
        unused = started and started.idle_since == -math.inf and not started.lanes
        if started and (started is self._instances.isolated.get(name) or (failed and unused)):
            started.end("it was only a canary")

    def _nominate(self, versions: Versions, instance: Instance, *, by_rank: bool) -> None:
        """Makes it a canary. That takes a permit if it could run the last good version instead."""
        upgrade = instance.upgrade
        if versions.last_good is None:
            upgrade.canary = True
        elif upgrade.permit is None:
            upgrade.permit = asyncio.Event()
            self._tasks.spawn(self._ask_permit(versions, instance, upgrade.permit, by_rank))

    async def _ask_permit(
        self, versions: Versions, instance: Instance, answered: asyncio.Event, by_rank: bool
    ) -> None:
        """With no answer the ranking alone decides, or a silent arbiter would stall the rollout."""
        upgrade, running = instance.upgrade, self._instances.of(versions.declared.name)
        canaries = sum(bool(each.upgrade.canary or each.upgrade.permit) for each in running)
        try:
            granted = await self._permits.request(versions, canaries)
            current = upgrade.candidate is versions.declared and not instance.error
            if current and (by_rank if granted is None else granted):
                upgrade.canary = True
                instance.update(upgrade.in_force)
        finally:
            upgrade.permit = None
            answered.set()

    def _may_take_lanes(self, versions: Versions) -> bool:
        """Whether a new canary can be an ordinary instance, and displace or pin nothing."""
        in_force, me = versions.in_force, self._view.nodes[self._view.name]
        return not (
            self._view.instances.host_count(in_force.name)
            or 1 in (in_force.instance.max_rooms, versions.declared.instance.max_rooms)
            or (in_force.max_instances == 1 and not in_force.min_instances)
            or (me.profile and why_not_host(in_force, me.name, me.profile))
            or self._drivers.why_not_run(in_force)
            or self._instances.why_not_start(in_force)
            or not fits(in_force.instance_need, self._ledger.free)
        )

    def _update(self, instance: Instance, in_force: Service | None) -> None:
        """One that may no longer run here is left to the sweep."""
        if in_force and not self._drivers.why_not_run(in_force):
            instance.update(in_force)

    def _can_take(self, instance: Instance, candidate: Service) -> bool:
        if instance.only_room is not None:
            return False
        held = (supervisor.service.instance_need for supervisor in instance.supervisors)
        return fits(candidate.instance_need, reduce(Resources.plus, held, self._ledger.free))


def _keeps_lanes_waiting(instance: Instance, since: float) -> bool:
    return bool(instance.lanes) and instance.upgrade.is_slow_to_begin(since)
