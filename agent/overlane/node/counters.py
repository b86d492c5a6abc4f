"""Wires the clean-up of what is counted by service, which would otherwise outlive the service."""

from collections.abc import Container, MutableMapping
from typing import Any

from overlane.node.base import Base
from overlane.node.hosting import Hosting
from overlane.node.lanes import Lanes
from overlane.node.mesh import Mesh

PRUNE_EVERY_S = 2  # a period that other steps have too, so an idle agent wakes no more often


def wire_counters(base: Base, mesh: Mesh, hosting: Hosting, lanes: Lanes) -> None:
    ingress, preemptor = lanes.ingress, hosting.admission.preemptor

    def prune() -> None:
        for table in (ingress.opened, ingress.refused, lanes.sla.times, preemptor.preempted):
            _keep_only(mesh.catalog.services, table)

    base.tasks.every(PRUNE_EVERY_S, prune)


def _keep_only(services: Container[str], table: MutableMapping[Any, Any]) -> None:
    """A key is a service's name, or a tuple that begins with one."""
    for key in [key for key in table if (key if isinstance(key, str) else key[0]) not in services]:
        del table[key]
