"""Wires the running of instances."""

from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.node.ground import SWEEP_S, Ground
from overlane.node.mesh import Mesh


async def wire_instances(ground: Ground, mesh: Mesh, ledger: Ledger) -> Instances:
    instances = Instances(ground.config.name, ledger, ground.events, ground.tasks)
    ground.tasks.every(SWEEP_S, lambda: instances.sweep(mesh.catalog.services))
    return instances
