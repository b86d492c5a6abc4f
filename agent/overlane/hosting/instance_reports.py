"""What this node tells the others about a service's instances."""

from collections import Counter
from collections.abc import Sequence

from overlane.hosting.backend_set import why_unready
from overlane.hosting.instance import Instance
from overlane.model.records import InstanceReport


def joint_report(instances: Sequence[Instance]) -> InstanceReport:
    reports = [_report(instance) for instance in instances]
    best = min(reports, key=lambda report: (report.status != "ready", report.error is None))
    lanes = sum(len(each.lanes) for each in instances)
    full = all(each.full for each in instances)
    return best.model_copy(update={"lanes": lanes, "count": len(instances), "full": full})


def statuses(instances: Sequence[Instance]) -> Counter[str]:
    return Counter(_report(instance).status for instance in instances)


def _report(instance: Instance) -> InstanceReport:
    if instance.address:
        upgrade = instance.upgrade
        return InstanceReport(status="ready", error=upgrade.error or upgrade.canary_error)
    if endpoint := instance.unready_endpoint:
        return InstanceReport(status="failed", error=why_unready(endpoint))
    return InstanceReport(status="starting", error=instance.why_starting)
