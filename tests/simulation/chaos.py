"""Whole agents, their lanes, rooms and rollouts, under everything that can go wrong.

python -m tests.simulation.chaos SEED      # replays one run, and prints its log
"""

import sys
from collections import Counter
from contextlib import ExitStack
from hashlib import sha256
from typing import NamedTuple
from unittest.mock import patch

from overlane.lanes.reservations import NodeRefusedError, Reservations
from overlane.runtime import slices
from tests.simulation.agents.catalog import SERVICES, WITH_ROOMS
from tests.simulation.agents.overlay import simulated_overlay
from tests.simulation.agents.scenario import SERVICE, Scenario
from tests.simulation.agents.servers import FAILING, GOOD

FAULTS_FOR_S = 20
ACTIONS_PER_S = 5
DAY_MS = 86_400_000


class Outcome(NamedTuple):
    fingerprint: str  # of all that was logged, with its time, and of the datagrams' bytes
    coverage: Counter


class Chaos(Scenario):
    """Applies random actions and faults to a few agents, then checks that they recover."""

    def __init__(self, overlay):
        super().__init__(overlay)
        self.random = overlay.random

    def run(self):
        overlay, random = self.overlay, self.random
        more = random.choices(["server", "relay", "edge"], k=random.randint(1, 4))
        self.form(["server", "server", *more])
        if random.random() < 0.6:
            overlay.loss, overlay.duplication = random.uniform(0, 0.3), random.uniform(0, 0.2)
            overlay.jitter_ms = random.choice([1, 40])
        actions = self.begin()
        faults_until = overlay.now + FAULTS_FOR_S
        while overlay.now < faults_until:
            agent = overlay.agents[random.choice(sorted(overlay.agents))]
            if agent.up:
                random.choice(actions)(agent)
            elif not agent.running and random.random() < 0.3:
                keep = {"keep_store": random.random() < 0.7, "keep_address": random.random() < 0.5}
                self.restart(agent, **keep)
            self.wait(random.expovariate(ACTIONS_PER_S))
        self.recover()

    def begin(self):
        """Returns the actions, each as often as it should happen.

        A run leaves out some kinds of fault, or partitions would excuse every split room.
        """
        kinds = [
            [self.cut_some, self.mend_cuts],
            [self.slow_a_link] * 2,
            [self.crash],
            [self.pause],
            [self.crash_a_server] * 2,
            [self.drain_one, self.undrain],
            [self.revise_one] * 2,
            [self.jump],
        ]
        faults = [fault for kind in kinds if self.random.random() < 0.6 for fault in kind]
        return [self.open_one] * 9 + [self.close_one] * 4 + [self.write] * 2 + faults

    def open_one(self, agent):
        random, service = self.random, self.random.choice(list(SERVICES))
        room = random.choice("ab") if service in WITH_ROOMS else None
        # Half enter at an edge, if there is one: a lane that its own ingress hosts seldom moves.
        edges = [each for each in self.overlay.up() if each.settings["role"] == "edge"]
        agent = random.choice(edges) if edges and random.random() < 0.5 else agent
        if agent.settings["role"] != "relay":
            self.open(agent, service, room, chat=random.random() < 0.3)

    def close_one(self, agent):
        if clients := self.open_clients():
            self.close(self.random.choice(clients))

    def write(self, agent):
        """A service that no lane uses, of one datagram or several, or its deletion."""
        name = f"spare-{self.random.randrange(4)}"
        size = self.random.choice([None, 5, 1500])
        body = {"run": {"command": [GOOD, self.random.randbytes(size or 0).hex()]}}

        async def write():
            held, key = agent.mesh.gossip.replica.catalog, f"service/{name}"
            before = held.get(key)
            await agent.request("PUT" if size else "DELETE", SERVICE, body, name=name)
            stored = agent.stored()[key]
            assert not before or stored.version > before.version, "a write is not on disk"

        self.operate(agent, write, f"{'write' if size else 'delete'} {name}")

    def revise_one(self, agent):
        behaviour = self.random.choice([GOOD, self.random.choice(FAILING)])
        self.revise(agent, self.random.choice(list(SERVICES)), behaviour)

    def drain_one(self, agent):
        self.drain(
            agent, self.random.choice(sorted(self.overlay.agents)), self.random.choice([1, 30])
        )

    def cut_some(self, agent):
        """A partition, or one link."""
        names = sorted(self.overlay.agents)
        if self.random.random() < 0.5:
            self.partition({name for name in names if self.random.random() < 0.5})
        else:
            a, b = self.random.sample(names, 2)
            self.overlay.note(f"CUT {a} - {b}")
            self.overlay.cut([a], [b])

    def mend_cuts(self, agent):
        self.heal()

    def slow_a_link(self, agent):
        self.slow(*self.random.sample(sorted(self.overlay.agents), 2), self.random.choice([0, 120]))

    def crash(self, agent):
        how = self.random.choice(["loses power", "is killed", "is stopped"])
        self.overlay.note(f"CRASH {agent.name} {how}")
        self.invariants.disturbed_at = self.overlay.now  # its permits are lost
        if how == "is stopped":
            agent.stopping.set()
        else:
            agent.crash(silent=how == "loses power")

    def pause(self, agent):
        """As when its virtual machine is suspended."""
        seconds = self.random.uniform(0.1, 4)
        self.overlay.note(f"PAUSE {agent.name} for {seconds:.1f} s")
        self.invariants.disturbed_at = self.overlay.now
        agent.pause(seconds)

    def crash_a_server(self, agent):
        if servers := agent.machine.servers:
            server = self.random.choice(servers)
            self.overlay.note(f"CRASH {server}")
            server.exit()

    def jump(self, agent):
        agent.machine.clock_error_ms = self.random.choice([0, -1, 1]) * DAY_MS
        self.overlay.note(f"CLOCK of {agent.name} is off by {agent.machine.clock_error_ms} ms")


def _all_or_nothing(reserve):
    async def checked(self, reservation, *arguments):
        before = reservation.path
        try:
            await reserve(self, reservation, *arguments)
        except NodeRefusedError:
            assert reservation.path == before, "a refused move has changed the path"
            raise

    return checked


def run(seed, kind=Chaos, show=lambda log: None):
    """Raises AssertionError if an invariant breaks."""
    with ExitStack() as stack:
        stack.enter_context(
            patch.object(Reservations, "reserve", _all_or_nothing(Reservations.reserve))
        )
        overlay = stack.enter_context(simulated_overlay(seed, span_ms=60, jitter_ms=1))
        if overlay.random.random() < 0.25:  # as on a slow machine, a slice ends after each item
            stack.enter_context(patch.object(slices, "SLICE_S", 0))
        stack.callback(show, overlay.log)
        (chaos := kind(overlay)).run()
        fingerprint = sha256(repr((overlay.log, overlay.sent_bytes)).encode()).hexdigest()
        return Outcome(fingerprint, chaos.coverage())


def replay(kind):
    print(run(int(sys.argv[1]), kind, lambda log: print(*log, sep="\n")).fingerprint)


if __name__ == "__main__":
    replay(Chaos)
