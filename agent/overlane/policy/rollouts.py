"""Whether a change needs a canary, which instances are the canaries, and when it has passed."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from overlane.model.catalog import Service
from overlane.model.versions import History, Versions, difference, needs_new_backend
from overlane.policy.selection import rendezvous_rank


class Host(NamedTuple):
    """A node's instances in a rollout. Each count includes the next."""

    name: str
    able: int  # to take the change
    canaries: int
    settled: int


def history_of(
    new: Service,
    old: Service | None,
    versions: Versions | None,
    *,
    broken: bool,
    try_now: bool,
    untried: bool = False,
) -> History | None:
    """For a write that replaces `old`, which may be `broken`: it fails wherever it was started.

    With `try_now`, the writer wants an outcome even where there is no version to go back to,
    and even with no new server to start if `new` is `untried`: nothing shows that it can run.
    """
    good = versions.last_good if versions else None
    tried = versions.outcome if versions and versions.history.canary else None
    base, broken = good or old, broken and good is None and tried != "passed"
    changed = base is None or needs_new_backend(base, new)
    held = changed and base is not None and base.protocol == new.protocol and not broken
    unproved = good is None and tried in ("pending", "failed")
    canary = held or unproved or (try_now and (changed or broken or untried))
    earlier = base
    if versions and not (good or held) and (base == new or tried == "failed"):
        with suppress(ValueError):  # no rollback leads to the same version, or to one that failed
            earlier = versions.before
    before = difference(new, earlier) if earlier else None
    if not (before or canary or versions):  # hosts report only on an entry that has one
        return None
    eager = canary and (try_now or not (base and held and _lanes_can_try(base, new)))
    return History(before=before or None, canary=canary, held=held, eager=eager)


def _lanes_can_try(good: Service, new: Service) -> bool:
    """Lanes are placed by the good version, and a room's own instance takes no change."""

    def needs(service: Service) -> tuple[object, ...]:
        run = service.run
        return run.driver, run.secrets, service.requires, service.instance_need, service.host_need

    return needs(good) == needs(new) and 1 not in (good.instance.max_rooms, new.instance.max_rooms)


def further_canaries(service: Service, hosts: Collection[Host], node: str) -> int:
    """How many more of the node's instances take the change now. A canary stays one."""
    missing = service.rollout.canary - sum(host.canaries for host in hosts)
    if missing > 0:
        for host in sorted(hosts, key=lambda host: rendezvous_rank(service.name, host.name)):
            taken = max(0, min(missing, host.able - host.canaries))
            if host.name == node:
                return taken
            missing -= taken
    return 0


def canaries_needed(service: Service, hosts: Collection[Host]) -> int:
    """A service with fewer instances than `canary` tries the change on all of them."""
    return max(1, min(service.rollout.canary, sum(host.able for host in hosts)))


def has_passed(service: Service, hosts: Collection[Host]) -> bool:
    return sum(host.settled for host in hosts) >= canaries_needed(service, hosts)
