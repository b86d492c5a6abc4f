"""The real gossip code on a simulated clock and network. A seed replays a run exactly."""

import itertools
from collections import Counter
from random import Random

from overlane_protocol.address import TUNNEL_FROM, TUNNEL_TO, host_of, is_tunnel, without_prefix
from overlane_protocol.envelope import MAX_DATAGRAM_BYTES
from overlane_protocol.events import CheckDue
from overlane_protocol.gossip import TICK_S, Gossip
from overlane_protocol.keyring import Key, Keyring
from overlane_protocol.messages import Member, Status
from overlane_protocol.tcp_checks import Dialling
from overlane_protocol.trust.keychain import Keychain
from tests.simulation.nat import Router
from tests.simulation.network import Network

KEYRING = Keyring(Key(bytes(range(32))))
IP_AND_UDP_HEADER_BYTES = 28


class Machine:
    """One node's gossip, with its place in the network and its clock."""

    def __init__(self, world, name, address, seeds, keyring, router, advertised):
        self.name = name
        self.address = address
        self.source = address  # what others see, which differs behind a port mapping
        self.router = router
        self.seeds = seeds
        self.place = (world.random.random(), world.random.random())
        if router and router.lan:
            self.place = next(iter(router.lan.values())).place
        self.tunnels = {}  # the far machine and its own name for the tunnel, by address
        self.events = []  # those that the agent's TCP side would act on
        self.clock_error_ms = 0
        self.paused_until = 0.0
        self.running = True
        keychain = Keychain(name, world.random.randbytes(8) * 4, keyring)
        random = Random(world.random.random())
        self.gossip = Gossip(keychain, address, random, world.now, advertised=advertised)

    def sees(self, status=Status.ALIVE):
        return {m.name for m in self.gossip.replica.members.values() if m.status is status}


class World(Network):
    """Runs the gossip of machines that may be behind routers."""

    def __init__(self, seed, **conditions):
        super().__init__(seed, **conditions)
        self.tcp_cuts = set()  # as `cuts`, for links that pass only UDP
        self.machines = {}  # by address, or by name if it is behind a router
        self.routers = {}  # by outside host
        self.on_send = lambda machine, to, data: None
        self.received_bytes = Counter()
        self.deaths = []  # (time, observer, member) for each death that a node believed
        self.on_change = lambda machine, item: None
        self._tcp_ports = itertools.count(50_000)

    def __getitem__(self, name):
        return next(m for m in self.running() if m.name == name)

    def running(self):
        return [machine for machine in dict.fromkeys(self.machines.values()) if machine.running]

    def start(
        self, name, *, address=None, seeds=None, keyring=KEYRING, router=None, advertised=False
    ):
        if router:
            address = address or f"192.168.1.{len(router.lan) + 2}:7600"
        address = address or f"{self.new_host()}:7600"
        if seeds is None:
            seeds = [machine.address for machine in self.running() if not machine.router][:2]
        machine = Machine(self, name, address, seeds, keyring, router, advertised)
        self.machines[name if router else address] = machine
        if router:
            router.lan[address] = router.machine = machine
        self.at(self.now + self.random.uniform(0, TICK_S), self._tick, machine, 0)
        return machine

    def router(self, kind):
        router = Router(kind, self.new_host())
        self.routers[router.host] = router
        return router

    def restart_router(self, router, *, new_address=False):
        router.restart()
        for machine in router.lan.values():
            for far, address in machine.tunnels.values():
                far.tunnels.pop(address, None)
            machine.tunnels.clear()
        if new_address:
            del self.routers[router.host]
            router.host = self.new_host()
            self.routers[router.host] = router

    def form(self, count, within_s=30):
        machines = [self.start(f"n{i}") for i in range(count)]
        self.until(self.converged, within_s)
        return machines

    def converged(self):
        running = self.running()
        names = {machine.name for machine in running}
        summaries = {machine.gossip.replica.digest.summary for machine in running}
        return len(summaries) == 1 and all(machine.sees() == names for machine in running)

    def write(self, machine, key, payload, signer=None):
        entry = machine.gossip.stamp_entry(key, payload, self.wall_ms(machine), signer)
        machine.gossip.commit([entry])
        self.flush(machine)
        return entry

    def flush(self, machine):
        for to, data in machine.gossip.flush():
            assert len(data) <= MAX_DATAGRAM_BYTES
            self.sent_bytes[machine.name] += len(data) + IP_AND_UDP_HEADER_BYTES
            self.on_send(machine, to, data)
            (self._send_in_tunnel if is_tunnel(to.address) else self._send)(
                machine, to.address, data
            )
        for item in machine.gossip.take_changes():
            if isinstance(item, Member) and item.status is Status.DEAD:
                self.deaths.append((self.now, machine.name, item.name))
            self.on_change(machine, item)
        for event in machine.gossip.take_events():
            if isinstance(event, CheckDue):
                self.check_tcp(machine, event)
            else:
                machine.events = [*machine.events[-99:], event]

    def receive(self, machine, data, source):
        if machine.paused_until > self.now:
            self.at(machine.paused_until, self.receive, machine, data, source)
        elif machine.running:
            self.received_bytes[machine.name] += len(data) + IP_AND_UDP_HEADER_BYTES
            machine.gossip.receive(data, source, self.now, self.wall_ms(machine))
            self.flush(machine)

    def _send(self, machine, to, data):
        router, source, far = machine.router, machine.source, self.routers.get(host_of(to))
        if router and (neighbour := router.lan.get(to)):
            self.transmit(machine, neighbour, self.receive, neighbour, data, machine.address)
        elif router and not (source := router.outbound(machine, to, self.now)):
            return
        elif receiver := self.machines.get(to):
            self.transmit(machine, receiver, self.receive, receiver, data, source)
        elif far and far is not router and (receiver := far.owner_of(to)):  # no hairpinning
            self.transmit(machine, receiver, self._pass_router, receiver, to, data, source)

    def _pass_router(self, machine, to, data, source):
        if machine.router.admits(to, source, self.now):
            self.receive(machine, data, source)

    def _listening_at(self, address, dialler):
        """The machine that a plain TCP connection to the address would reach."""
        found = self.machines.get(address) or (dialler.router and dialler.router.lan.get(address))
        if (router := self.routers.get(host_of(address))) and router.kind == "one_to_one":
            found = router.owner_of(address)
        return found if found and found.running and self._passes_tcp(dialler, found) else None

    def _passes_tcp(self, a, b):
        pairs = {(a.name, b.name), (b.name, a.name)}
        return self.cuts.isdisjoint(pairs) and self.tcp_cuts.isdisjoint(pairs)

    def _send_in_tunnel(self, machine, to, data):
        if to in machine.tunnels and not machine.tunnels[to][0].running:
            del machine.tunnels[to]
        if to not in machine.tunnels and to.startswith(TUNNEL_TO):
            if (far := self._listening_at(without_prefix(to), machine)) is None:
                return
            host = machine.router.host if machine.router else host_of(machine.source)
            source = f"{TUNNEL_FROM}{host}:{next(self._tcp_ports) % 65_536}"
            machine.tunnels[to], far.tunnels[source] = (far, source), (machine, to)
        if to in machine.tunnels:
            far, source = machine.tunnels[to]
            self.transmit(machine, far, self.receive, far, data, source)

    def check_tcp(self, machine, due):
        """What `TcpChecker` would find, and about when."""
        name = due.name
        far = next((other for other in self.running() if other.name == name), None)
        way, dialled = Dialling.FAILED, _dialled(machine, name)
        if far and self._listening_at(dialled, machine) is far:
            way = Dialling.DIRECT
        elif far and self._listening_at(_dialled(far, machine.name), far) is machine:
            way = Dialling.BACK
        elif far and all(end.router and end.router.kind == "cone" for end in (machine, far)):
            way = Dialling.SIMULTANEOUS if self._passes_tcp(machine, far) else way
        rtt_s = 2 * self.delay_s(machine, far) if far else 0

        def finish():
            gossip = machine.gossip
            gossip.tcp_checks.finished(due, way, gossip.pinger.links.get(name))
            if way is not Dialling.FAILED:
                seen = dialled if way is Dialling.DIRECT else ""
                far.gossip.own_address.record_check(machine.name, next(self._order), seen)

        took_s = way * (0.15 + 3 * rtt_s) + 2 * rtt_s + 2 * (way is Dialling.FAILED)
        self.at(self.now + took_s, finish)

    def _tick(self, machine, count):
        if not machine.running:
            return
        pause_s = TICK_S
        if machine.paused_until <= self.now:
            if count % (40 if machine.gossip.replica.others else 4) == 0:
                known = machine.gossip.traversal.known_addresses()
                for seed in (seed for seed in machine.seeds if seed not in known):
                    machine.gossip.join(seed)
                    if count >= 8 and not machine.gossip.replica.others:
                        machine.gossip.join(TUNNEL_TO + seed)
            pause_s = machine.gossip.tick(self.now)
            self.flush(machine)
            machine.running = machine.gossip.why_out is None
        self.at(self.now + pause_s, self._tick, machine, count + 1)


def _dialled(machine, name):
    """The address at which the machine would dial the member."""
    peer, member = (
        machine.gossip.traversal.peers.get(name),
        machine.gossip.replica.members.get(name),
    )
    if peer and not peer.address.startswith(TUNNEL_FROM):
        return without_prefix(peer.address)
    return member.address if member else "0.0.0.0:0"
