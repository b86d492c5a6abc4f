"""Wires what this node grants."""

from dataclasses import dataclass
from importlib.metadata import version

from overlane.hosting.host import Host
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.hosting.machine import Machine
from overlane.hosting.usage import SAMPLE_EVERY_S, UsageReporter
from overlane.model.records import Profile
from overlane.node.ground import SWEEP_S, Ground
from overlane.node.instances import wire_instances
from overlane.node.mesh import Mesh


@dataclass(frozen=True)
class Hosting:
    ledger: Ledger
    instances: Instances
    host: Host


async def wire_hosting(ground: Ground, mesh: Mesh) -> Hosting:
    config, machine = ground.config, Machine()
    profile = Profile(
        role=config.role,
        labels=config.labels,
        capacity=machine.fill(config.capacity),
        cost=config.cost,
        drivers=config.drivers,
        plans=config.plan.eligible,
        api=mesh.api_url,
        version=version("overlane"),
    )
    mesh.gossiper.publish("profile", profile)
    ledger = Ledger(config.name, profile.capacity.limits)
    mesh.gossip.prober.watched = ledger.neighbours.keys()
    instances = await wire_instances(ground, mesh, ledger)
    host = Host(config.name, profile, ledger, instances, mesh.catalog)
    usage = UsageReporter(
        ledger,
        instances,
        machine,
        publish=lambda record: mesh.gossiper.publish("usage", record),
        members=lambda: len(mesh.gossip.replica.others),
    )
    host.on_change = instances.on_change = usage.changed
    usage.changed()
    ground.tasks.every(SAMPLE_EVERY_S, usage.sample)
    ground.tasks.every(SWEEP_S, host.sweep)
    return Hosting(ledger, instances, host)
