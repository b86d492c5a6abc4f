"""When an instance has shown that a version works."""

import time

from overlane.hosting.instance import Instance
from overlane.model.catalog import Service


def runs(instance: Instance, version: Service) -> bool:
    serving = instance.serving
    return serving is not None and instance.upgrade.same(serving.service, version)


def has_settled(instance: Instance, candidate: Service, since: float) -> bool:
    """It takes a good check that began after `settle_s`, and asks for that one out of turn.

    An earlier one would miss a server that has hung since, whose next check is still unanswered.
    """
    serving = instance.serving
    if not (serving and serving.healthy_at and instance.address and runs(instance, candidate)):
        return False
    health, due_at = serving.health, max(serving.healthy_at, since) + candidate.rollout.settle_s
    if health.fault is not None or time.monotonic() < due_at:
        return False
    if health.passed_at < due_at:
        health.check_again()
    return health.passed_at >= due_at
