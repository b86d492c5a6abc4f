"""Wires what this node grants, and the instances that it runs."""

from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

from overlane.config import Config
from overlane.hosting.admission import AdmissionControl
from overlane.hosting.assignment import InstanceAssigner
from overlane.hosting.diagnosis import AgentPorts
from overlane.hosting.drivers import Drivers
from overlane.hosting.instances import Instances
from overlane.hosting.lease_pricer import LeasePricer
from overlane.hosting.ledger import Ledger
from overlane.hosting.load_monitor import SAMPLE_EVERY_S, LoadMonitor, Machine
from overlane.hosting.log_store import LogStore
from overlane.hosting.logs import Logs
from overlane.hosting.permits import StartPermits
from overlane.hosting.profile_publisher import ProfilePublisher
from overlane.hosting.replicas import ReplicaController
from overlane.hosting.rollouts.canaries import Canaries
from overlane.hosting.rollouts.controller import RolloutController
from overlane.hosting.rollouts.permits import CanaryPermits
from overlane.hosting.rollouts.survey import SECTION, RolloutSurvey
from overlane.hosting.rooms.admission import RoomAdmission
from overlane.hosting.rooms.arbiters import RoomArbiters
from overlane.hosting.rooms.directory import RoomDirectory
from overlane.hosting.rooms.hosted import HostedRooms
from overlane.hosting.secret_files import SecretFiles
from overlane.hosting.secret_reporter import LIST_EVERY_S, SecretReporter
from overlane.hosting.usage import UsageReporter
from overlane.mesh.coverage import Coverage
from overlane.model.records import Profile
from overlane.node.api_address import advertised_api
from overlane.node.base import SWEEP_S, Base
from overlane.node.mesh import Mesh
from overlane_protocol import calls, revisions


@dataclass(frozen=True)
class Hosting:
    """The parts of this layer that the layers above are given."""

    ledger: Ledger
    instances: Instances
    admission: AdmissionControl
    leases: LeasePricer
    log_store: LogStore
    arbiters: RoomArbiters
    coverage: Coverage
    rollouts: RolloutSurvey


async def wire_hosting(base: Base, mesh: Mesh) -> Hosting:
    config, tasks, name = base.config, base.tasks, base.config.name
    catalog, rpc, publish = mesh.catalog, mesh.rpc, mesh.gossip_loop.publish
    machine = Machine()
    api_url, api_hosts = advertised_api(base, mesh.gossip.replica.me.address)
    profile = _profile(config, machine, api_url, api_hosts)
    publish_profile = ProfilePublisher(profile, catalog, partial(publish, "profile")).publish

    leases = LeasePricer(name, catalog, partial(publish, "leases"))
    rpc.serve(calls.REPORT_LEASE_DEMAND, leases.count_demand)
    ledger = Ledger(name, profile.capacity.limits, leases)
    # Gossip is built first, yet it must ping the neighbours on granted paths more often.
    mesh.gossip.pinger.watched = ledger.neighbours.keys()

    agent_ports = AgentPorts(base.addresses, catalog.by_listen.at)
    secret_files = SecretFiles(config)
    drivers = Drivers(name, config.drivers, secret_files, agent_ports, base.store, tasks)
    if count := await drivers.stop_leftovers():
        base.events.emit("instance", f"processes left by an earlier run were stopped: {count}")
    logs, log_store = await _wire_logs(base, mesh)
    instances = Instances(name, drivers, ledger, logs, base.events, tasks)
    base.stack.push_async_callback(instances.close)  # before the tasks are cancelled
    secrets = SecretReporter(profile, secret_files, instances, catalog.services, publish_profile)
    if config.secrets_dir:
        await secrets.update()
        tasks.every(LIST_EVERY_S, secrets.update)
    coverage = Coverage(mesh.view)
    starts = StartPermits(mesh.view, catalog.services, instances, rpc)
    replicas = ReplicaController(mesh.view, coverage, catalog.services, instances, starts)
    survey, report = RolloutSurvey(mesh.view), partial(publish, SECTION)
    permits = CanaryPermits(mesh.view, survey, catalog.versions, rpc)
    canaries = Canaries(mesh.view, survey, instances, drivers, ledger, starts, permits, tasks)
    rollouts = RolloutController(
        mesh.view, catalog, survey, canaries, instances, report, base.events
    )
    load = LoadMonitor(machine, profile.capacity.limits, mesh.gossip_loop.lags)
    arbiters = RoomArbiters(mesh.view)
    directory = RoomDirectory(mesh.view, arbiters, mesh.seeds.is_joining, rpc, tasks)
    rooms = HostedRooms(mesh.view, arbiters, catalog.services, instances, rpc, tasks)
    assigner = InstanceAssigner(instances, rooms, ledger, starts, catalog.services, name, secrets)
    admission = AdmissionControl(
        name, ledger, instances, replicas, rooms, assigner, catalog, load.exhausted, rpc, tasks
    )
    RoomAdmission(admission, assigner, rooms, ledger, rpc)
    publish_usage, replica = partial(publish, "usage"), mesh.gossip.replica
    usage = UsageReporter(
        ledger, instances, rooms, load, leases, catalog, publish_usage, lambda: len(replica.others)
    )

    catalog.changed.subscribe(lambda: instances.stop_obsolete(catalog.services))
    tasks.every(SWEEP_S, lambda: instances.sweep(catalog.services, replicas.keeps))
    tasks.every(SWEEP_S, replicas.step)
    tasks.every(SWEEP_S, rooms.sweep)
    tasks.every(SWEEP_S, rollouts.step)
    tasks.every(1, directory.sweep)
    tasks.every(1, leases.update_prices)
    tasks.every(SAMPLE_EVERY_S, usage.sample)
    return Hosting(ledger, instances, admission, leases, log_store, arbiters, coverage, survey)


async def _wire_logs(base: Base, mesh: Mesh) -> tuple[Logs, LogStore]:
    store = LogStore(logs := Logs(), base.config.data_dir)
    base.stack.push_async_callback(store.close)  # after the instances' last lines
    await store.load()
    logs.keep_only(mesh.catalog.services)  # before gossip can bring a deletion
    base.tasks.spawn(store.run())
    return logs, store


def _profile(config: Config, machine: Machine, api_url: str, api_hosts: tuple[str, ...]) -> Profile:
    listen_host = config.listen_host
    return Profile(
        role=config.role,
        labels=config.labels,
        capacity=machine.with_defaults(config.capacity),
        cost=config.cost,
        drivers=config.drivers,
        plans=config.plan.eligible,
        api=api_url,
        api_hosts=api_hosts,
        listen_host=str(listen_host) if listen_host and not listen_host.is_unspecified else "",
        version=version("overlane"),
        revision=revisions.LATEST,
    )
