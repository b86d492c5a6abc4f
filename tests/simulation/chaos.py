"""Membership, the catalog and reservations together, under everything that can go wrong.

    python -m tests.simulation.chaos SEED      # replays one run

The gossip, the ledger and the ingress's reserving are the agent's own code. Only the network, the
clocks and the disks are simulated.
"""

import asyncio
import sys
from hashlib import sha256

from overlane.errors import OverlaneError, RefusedError, UnreachableError
from overlane.hosting.ledger import GRANT_TTL_S, Ledger
from overlane.lanes.reservations import RENEW_EVERY_S, Reservation, Reservations
from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.runtime.tasks import Tasks
from overlane_protocol import calls
from overlane_protocol.messages import Entry
from tests.simulation.world import World

CAPACITY = Resources(cpu=0.3, memory_mib=1, in_mbps=7, out_mbps=7)
LEASE_MBPS = 4
SERVICE = Service(
    name="s", run={"command": ["s"]}, lane={"cpu": 0.1, "request_mbps": 1, "reply_mbps": 2}
)
FAULTS_FOR_S = 15


class Agent:
    """One run of an agent. Its disk is a dict that may outlive it."""

    def __init__(self, chaos, name, disk, address=None):
        self.chaos, self.world, self.name, self.disk = chaos, chaos.world, name, disk
        seeds = [agent.machine.address for agent in chaos.agents.values()]
        self.machine = self.world.start(name, address=address, seeds=seeds)
        chaos.boot(self, chaos.agents.get(name))
        self.ledger = Ledger(name, CAPACITY, leases=self)
        self.tasks = Tasks()
        self.reservations = Reservations(self, lambda key: 0, lambda host: None, self.tasks)
        self.held = []
        self._renew_and_expire()

    def capacity_mbps(self, peer):
        return LEASE_MBPS if self.name < peer else float("inf")

    def count_lane(self, service, peer, outward, begins):
        """Prices are not simulated."""

    def serve(self, call, handler):
        """Nothing here revokes a grant."""

    async def call(self, node, call, arguments=None, *, timeout_s=5, **_):
        if node == self.name:
            return self._serve(call, arguments)
        answer, callee = asyncio.get_running_loop().create_future(), self.chaos.agents[node]
        if self.machine.running:
            delivery = callee._answer, self, answer, call, arguments
            self.world.transmit(self.machine, callee.machine, *delivery)
        self.world.at(self.world.now + timeout_s, _settle, answer, UnreachableError("no answer"))
        return await answer

    async def reserve(self, held, path):
        before = held.path
        try:
            await self.reservations.reserve(held, SERVICE, path)
        except RefusedError:
            assert held.path == before
            self.chaos.log.append(("refused", held.id))
        else:
            self.chaos.log.append(("granted", held.id, path))
        held.changing = False
        if held.path and not before:
            self.held.append(held)

    def _answer(self, caller, answer, call, arguments):
        if self.machine.running:
            try:
                result = self._serve(call, arguments)
            except OverlaneError as error:
                result = error
            self.world.transmit(self.machine, caller.machine, _settle, answer, result)

    def _serve(self, call, arguments):
        now = self.world.now
        if call is calls.RENEW:
            return self.ledger.renew(arguments, now)
        if call is calls.RELEASE:
            self.ledger.release(arguments.id, arguments.version)
        else:
            self.ledger.grant(arguments, _need(arguments, self.name), SERVICE.lane, now)
            self._check_not_overcommitted()
        return None

    def _check_not_overcommitted(self):
        """From the requests alone, not from the ledger's own sums. Only a grant can break it."""
        requests = [grant.request for grant in self.ledger.grants.values()]
        for k, limit in enumerate(CAPACITY):
            assert sum(_need(request, self.name)[k] for request in requests) <= limit + 1e-6
        steps = [
            step
            for request in requests
            for step in zip(request.path, request.path[1:], strict=False)
        ]
        for peer in (name for name in self.chaos.agents if name > self.name):
            there, back = steps.count((self.name, peer)), steps.count((peer, self.name))
            assert max(there + 2 * back, back + 2 * there) <= LEASE_MBPS

    def _renew_and_expire(self):
        if self.machine.running:
            self.reservations.renew()
            for request in self.ledger.expired(self.world.now):
                self.ledger.release(request.id, request.version)
            self.world.at(self.world.now + RENEW_EVERY_S, self._renew_and_expire)


def _need(request, name):
    if request.path[-1] == name:
        return SERVICE.host_need
    return SERVICE.client_need if request.path[0] == name else SERVICE.relay_need


def _settle(future, outcome):
    if not future.done():
        (future.set_exception if isinstance(outcome, Exception) else future.set_result)(outcome)


class Chaos:
    """Applies random actions and faults to a few agents, then checks that they recover."""

    def __init__(self, seed):
        self.world = World(seed, span_ms=60, jitter_ms=40)
        self.random = self.world.random
        self.log = []
        self.agents = {}
        self.work = []
        self.former = []
        self.signer = None  # of writes to the catalog
        self.world.on_change = self._store

    async def run(self):
        world, random = self.world, self.random
        for number in range(random.randint(3, 6)):
            self.agents[f"n{number}"] = Agent(self, f"n{number}", {})
        world.loss, world.duplication = random.uniform(0, 0.3), random.uniform(0, 0.2)
        actions = self.begin()
        faults_until = world.now + FAULTS_FOR_S
        while world.now < faults_until:
            agent = self.agents[random.choice(sorted(self.agents))]
            action = random.choice(actions)
            if agent.machine.running != (action == self.restart):
                action(agent)
            await self.wait(random.expovariate(8))
        await self.recover()
        return self.log

    def begin(self):
        """Returns the actions, each as often as it should happen."""
        faults = [self.partition, self.heal, self.crash, self.restart, self.restart, self.jump]
        return [self.open] * 8 + [self.reroute, self.close, self.write] * 3 + faults

    def boot(self, agent, former):
        agent.machine.gossip.commit(agent.disk.values())

    async def wait(self, seconds):
        end = self.world.now + seconds
        while self.world.now < end:
            self.world.run(0.05)
            for _ in range(3):
                await asyncio.sleep(0)

    async def recover(self):
        self.world.loss = 0
        self.heal(None)
        for agent in list(self.agents.values()):
            if not agent.machine.running:
                self.restart(agent)
        on_disks = [entry for agent in self.agents.values() for entry in agent.disk.values()]
        for agent in self.agents.values():
            agent.machine.seeds = [other.machine.address for other in self.agents.values()]
        while not all(task.done() for task in self.work):
            await self.wait(0.5)
        for task in self.work:
            task.result()
        for agent in self.agents.values():
            while agent.held:
                self.close(agent)
        deadline = self.world.now + 3 * GRANT_TTL_S
        while not self.world.converged() or any(a.ledger.grants for a in self.agents.values()):
            assert self.world.now < deadline, "it did not converge, or something stays reserved"
            await self.wait(0.5)
        assert len(self.world.running()) == len(self.agents)
        for agent in self.agents.values():
            assert (agent.ledger.reserved, agent.ledger.links) == (Resources(), {})
            assert agent.disk == self.agents["n0"].disk
            assert all(agent.disk[entry.key].version >= entry.version for entry in on_disks)
        self.open(self.agents["n0"])
        while not self.work[-1].done():
            await self.wait(0.5)
        assert self.log[-1][0] == "granted", "the overlay has healed, and still refuses"
        for agent in (*self.agents.values(), *self.former):
            await agent.tasks.cancel()

    def open(self, agent):
        others = sorted(self.agents.keys() - {agent.name})
        path = (agent.name, *self.random.sample(others, self.random.randint(0, 2)))
        held = Reservation(self.random.randbytes(8).hex())
        self.work.append(asyncio.create_task(agent.reserve(held, path)))

    def reroute(self, agent):
        if movable := [held for held in agent.held if len(held.path) > 1 and not held.changing]:
            held = self.random.choice(movable)
            ends = held.path[0], held.path[-1]
            via = self.random.sample(
                sorted(self.agents.keys() - set(ends)), self.random.randint(0, 1)
            )
            held.changing = True
            self.work.append(asyncio.create_task(agent.reserve(held, (ends[0], *via, ends[1]))))

    def close(self, agent):
        if agent.held:
            agent.reservations.release(agent.held.pop(self.random.randrange(len(agent.held))))

    def write(self, agent):
        key = f"service/{self.random.randrange(4)}"
        payload = self.random.choice([None, self.random.randbytes(self.random.choice([9, 3000]))])
        entry = self.world.write(agent.machine, key, payload, self.signer)
        assert agent.disk[key] == entry  # a write always beats what its node held
        self.log.append(("wrote", entry.key, entry.stamp_ms))

    def partition(self, agent):
        side = {name for name in sorted(self.agents) if self.random.random() < 0.5}
        self.world.cut(side, self.agents.keys() - side)

    def heal(self, agent):
        self.world.cuts.clear()

    def crash(self, agent):
        agent.machine.running = False

    def restart(self, agent):
        disk = agent.disk if self.random.random() < 0.7 else {}
        address = agent.machine.address if self.random.random() < 0.5 else None
        self.former.append(agent)
        self.agents[agent.name] = Agent(self, agent.name, disk, address)

    def jump(self, agent):
        agent.machine.clock_error_ms = self.random.choice([0, -1, 1]) * 86_400_000

    def _store(self, machine, item):
        if isinstance(item, Entry):
            self.agents[machine.name].disk[item.key] = item


def run(seed, kind=Chaos):
    """Raises if an invariant breaks. Returns a fingerprint of all that happened."""
    chaos = kind(seed)
    log = asyncio.run(chaos.run())
    return sha256(repr((log, chaos.world.sent_bytes)).encode()).hexdigest()


if __name__ == "__main__":
    print(run(int(sys.argv[1])))
