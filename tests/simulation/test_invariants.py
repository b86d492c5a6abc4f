"""Each invariant can fail: a short script passes, and fails once a part of the agent is broken."""

import asyncio

import pytest

from overlane.api import service_entries
from overlane.hosting.assignment import InstanceAssigner, Wanted
from overlane.hosting.instances import Instances
from overlane.hosting.lease_pricer import LeasePricer
from overlane.hosting.ledger import Ledger
from overlane.hosting.permits import StartPermits
from overlane.hosting.replicas import ReplicaController
from overlane.hosting.rollouts import canaries
from overlane.hosting.rooms.directory import RoomDirectory
from overlane.hosting.rooms.hosted import HostedRooms
from overlane.hosting.upgrade import Upgrade
from overlane.lanes.lane import Lane
from overlane.lanes.remedies import Remedies
from overlane.lanes.tcp_ingress import TcpIngress
from overlane.mesh.view import View
from overlane.state.catalog import LiveCatalog
from overlane.transport.stream import Stream
from tests.simulation.agents.scenario import play
from tests.simulation.agents.servers import GOOD


def overload(run, n0, n1, n2):
    for _ in range(3):
        run.open(n0, "web")
    for _ in range(8):
        run.open(n2, "voice")
    run.wait(2)


def two_lanes(run, n0, n1, n2):
    run.open(n2, "match", "a", chat=True)
    run.open(n0, "broker")
    run.wait(2)


def ingress_dies(run, n0, n1, n2):
    client = run.open(n2, "voice")
    run.until(lambda: client.lane, 5)
    n2.crash(silent=True)


def race(run, n0, n1, n2):
    """Each is too far from the other to choose it as the host."""
    run.slow("n0", "n1", 120)
    run.slow("n0", "n2", 120)
    run.wait(6)
    for agent in n0, n1:
        run.open(agent, "voice", "a")
        run.open(agent, "broker")
    run.wait(2)


def partition(run, n0, n1, n2):
    run.partition({"n0"})
    run.until(lambda: not (n0.mesh.view.is_present("n1") or n1.mesh.view.is_present("n0")), 20)
    clients = [run.open(agent, "match", "a") for agent in (n0, n1)]
    run.until(lambda: all(client.lane for client in clients), 20)


def slow_link(run, n0, n1, n2):
    client = run.open(n2, "voice", "a")
    run.until(lambda: client.lane, 5)
    run.slow("n2", client.lane.node, 120)


def no_fast_way(run, n0, n1, n2):
    slow_link(run, n0, n1, n2)
    for server in "n0", "n1":
        run.slow("n2", server, 120)


def rollouts(run, n0, n1, n2):
    run.open(n0, "broker")
    for agent in n0, n0, n1:
        run.open(agent, "web")
    run.wait(2)
    run.revise(n0, "web", GOOD)
    run.revise(n0, "broker", "crashes")
    run.wait(4)


def drain(run, n0, n1, n2):
    run.wait(2)
    for server in "n0", "n1":
        run.drain(n0, server, 1)
    run.wait(1)


def nothing(*arguments, **options):
    return None


def returns(value):
    return lambda *arguments, **options: value


def answers(value):
    return lambda *arguments, **options: asyncio.sleep(0, value)


async def grant_every_claim(self, host, claim):
    return host


def first_instance(self, service, wanted):
    return next(iter(self._instances.of(service.name)), None)


def never_undrain(set_states):
    return lambda self, states: set_states(self, self.out_of_service | states)


def twice(received):
    return lambda self, data: received(self, data * 2)


def fail(*arguments):
    raise KeyError("a bug")


BREAKS = [
    (overload, Ledger, "require_room", nothing, "overcommitted"),
    (overload, LeasePricer, "capacity_mbps", returns(1000), r"overcommitted: \d+ of \("),
    (overload, InstanceAssigner, "choose", first_instance, "exceed max_lanes"),
    (two_lanes, Instances, "sweep", nothing, "stays running"),
    (two_lanes, ReplicaController, "step", nothing, "min_instances is not met"),
    (two_lanes, Wanted, "only_room", nothing, "against max_rooms"),
    (two_lanes, TcpIngress, "accept", nothing, "reaches no server"),
    (two_lanes, Stream, "received", twice(Stream.received), "lost or repeated bytes"),
    (two_lanes, LeasePricer, "update_prices", fail, "a task crashed"),
    (two_lanes, LiveCatalog, "save", answers(True), "the disks differ"),
    (ingress_dies, Ledger, "expired", returns([]), "stays"),
    (race, StartPermits, "request", answers(None), "exceed max_instances"),
    (race, RoomDirectory, "_claim", grant_every_claim, "is split between"),
    (partition, HostedRooms, "_contest", returns(True), "stays split"),
    (slow_link, Remedies, "apply", answers(False), "not back within its SLA"),
    (no_fast_way, Lane, "violating", False, "is not flagged"),
    (rollouts, canaries, "has_settled", returns(True), "a failing revision"),
    (rollouts, service_entries, "history_of", nothing, "a failing revision"),
    (rollouts, Upgrade, "next_step", returns("wait"), "the rollout has no outcome"),
    (drain, View, "_set_out_of_service", never_undrain(View._set_out_of_service), "still refuses"),
]


@pytest.mark.parametrize("script", dict.fromkeys(each[0] for each in BREAKS))
def test_the_script_passes(script):
    play(script)


@pytest.mark.parametrize(
    ("script", "owner", "name", "broken", "complaint"), BREAKS, ids=[each[2] for each in BREAKS]
)
def test_a_broken_part_is_caught(monkeypatch, script, owner, name, broken, complaint):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError, match=complaint):
        play(script)
