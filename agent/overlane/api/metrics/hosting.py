"""Metrics of this node's resources and instances."""

import math
from collections.abc import Iterator

from prometheus_client.core import Metric

from overlane.api.metrics.exposition import family
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.mesh.view import View
from overlane.model.resources import Resources
from overlane_protocol.pacing import BYTES_PER_S_IN_MBPS

_NAMES = ("cpu", "memory", "in", "out")
_TO_BASE_UNITS = Resources(1, 2**20, BYTES_PER_S_IN_MBPS, BYTES_PER_S_IN_MBPS)
_UNITS = "in cores, bytes or bytes a second"


def hosting_metrics(view: View, ledger: Ledger, instances: Instances) -> Iterator[Metric]:
    me = view.nodes[view.name]
    if me.profile:
        limits = _in_base_units(me.profile.capacity.limits)
        yield family("resource_capacity", f"A limit, {_UNITS}.", limits, "resource")
    yield family(
        "resource_reserved", f"Granted, {_UNITS}.", _in_base_units(ledger.reserved), "resource"
    )
    measured = {"cpu": me.usage.cpu_share, "memory": me.usage.memory_share}
    yield family(
        "resource_measured_ratio", "Use of the machine or container.", measured, "resource"
    )
    yield family("exhausted", "Whether measured use bars new lanes.", bool(me.usage.exhausted))
    yield family(
        "withdrawn", "Whether this node is draining or on standby.", me.name in view.withdrawn
    )
    statuses = {(name, report.status): 1 for name, report in instances.reports().items()}
    yield family("instances", "Instances on this node.", statuses, "service status")


def _in_base_units(amounts: Resources) -> dict[str, float]:
    scaled = zip(_NAMES, amounts, _TO_BASE_UNITS, strict=True)
    return {name: amount * unit for name, amount, unit in scaled if amount < math.inf}
