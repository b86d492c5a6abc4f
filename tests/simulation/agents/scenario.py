"""What an operator, clients and ill luck can do to an overlay, with every invariant watched."""

import itertools
from collections import Counter
from functools import partial

from overlane.errors import NotFoundError, RefusedError
from overlane_protocol.gossip import TICK_S
from tests.simulation.agents import recovery
from tests.simulation.agents.catalog import CAPACITY, LEASE_MBPS, SERVICES, declaration
from tests.simulation.agents.clients import ANSWER_WITHIN_S, Client
from tests.simulation.agents.invariants import Invariants
from tests.simulation.agents.overlay import simulated_overlay
from tests.simulation.agents.servers import GOOD

SERVICE = "/v1/services/{name}"
DRAIN = "/v1/members/{name}/drain"
RECOVER_WITHIN_S = 30  # three times the life of a grant, or the time between an arbiter's reviews
LOOK_EVERY_S = 0.37  # out of step with the agents' timers, after which news is on its way


class Scenario:
    """Each action returns at once. `wait` lets time pass, and checks at every step."""

    def __init__(self, overlay, recover_within_s=RECOVER_WITHIN_S):
        self.overlay = overlay
        self.recover_within_s = recover_within_s  # for each stage of a recovery
        self.clients = []
        self.invariants = Invariants(overlay, self.clients)
        self._work = []  # the tasks of the operator and the clients, each with its agent
        self._revisions = itertools.count(1)

    def form(self, roles):
        overlay = self.overlay
        for number, role in enumerate(roles):
            overlay.start(f"n{number}", role=role, capacity=CAPACITY, **self.settings())
        self.until(overlay.converged, 120)
        first = overlay.agents["n0"]
        leases = [
            {"between": ends, "capacity_mbps": LEASE_MBPS}
            for ends in itertools.combinations(overlay.agents, 2)
        ]
        services = [declaration(name, GOOD, 0) | {"name": name} for name in SERVICES]
        self.finish(
            first, first.request("POST", "/v1/catalog", {"services": services, "leases": leases})
        )
        self.until(lambda: overlay.converged() and overlay.knows_all_links(), 120)

    def settings(self):
        return {}

    def wait(self, seconds):
        end = self.overlay.now + seconds
        while (left_s := end - self.overlay.now) > 1e-9:
            self.overlay.run(min(left_s, TICK_S))
            self.invariants.check()
            for _, task in self._work:
                if task.done() and not task.cancelled():
                    task.result()
            self._work = [(agent, x) for agent, x in self._work if agent.up and not x.done()]

    def until(self, condition, within_s):
        deadline = self.overlay.now + within_s
        while not condition():
            assert self.overlay.now < deadline, f"not within {within_s} simulated seconds"
            self.wait(TICK_S)

    def spawn(self, agent, work, what=None):
        if what:
            self.overlay.note(f"AT {agent.name}: {what}")
        self._work.append((agent, task := agent.spawn(work)))
        return task

    def operate(self, agent, work, what):
        """An agent that has just started may not know a name, or not yet be a member."""

        async def refusable():
            try:
                await work()
            except (NotFoundError, RefusedError) as error:
                self.overlay.note(f"{agent.name} would not {what}: {error}")

        self.spawn(agent, refusable(), what)

    def finish(self, agent, work, within_s=120):
        self.until((task := self.spawn(agent, work)).done, within_s)
        return task.result()

    def open(self, agent, service, room=None, *, chat=False):
        async def open_and_note():
            await client.open()
            self.overlay.note(f"{client}: {client.refusal or client.lane.path}")
            if chat and client.held:
                client.chatting = self.spawn(agent, client.chat())

        self.clients.append(client := Client(agent, service, room))
        self.spawn(agent, open_and_note(), f"open {client}")
        return client

    def close(self, client):
        if client.chatting:
            client.chatting.cancel()
        self.spawn(client.agent, client.close(), f"close {client}")

    def revise(self, agent, name, behaviour):
        """Only at a node that has the service, as a first version has nothing to fall back on."""

        async def write():
            if name in agent.mesh.catalog.services:
                statuses = {x.status for x in agent.mesh.view.instances.reports(name).values()}
                in_force = agent.mesh.catalog.services[name].run.command[0]
                if statuses == {"failed"} or in_force != GOOD:
                    self.invariants.not_held_back.add(str(revision))
                await agent.request(
                    "PUT", SERVICE, declaration(name, behaviour, revision), name=name
                )

        revision = next(self._revisions)
        self.operate(agent, write, f"write revision {revision} of {name}, which {behaviour}")

    def drain(self, agent, name, deadline_s):
        request = partial(agent.request, "POST", DRAIN, {"deadline_s": deadline_s}, name=name)
        self.operate(agent, request, f"drain {name} within {deadline_s} s")

    def undrain(self, agent):
        for name in sorted(agent.mesh.catalog.nodes):
            request = partial(agent.request, "DELETE", DRAIN, name=name)
            self.operate(agent, request, f"undrain {name}")

    def partition(self, side):
        self.overlay.note(f"CUT {sorted(side)} from the rest")
        self.overlay.cut(side, self.overlay.agents.keys() - side)

    def heal(self):
        self.overlay.note("HEAL")
        self.overlay.cuts.clear()

    def slow(self, a, b, one_way_ms):
        self.overlay.note(f"SLOW {a} - {b} by {one_way_ms} ms each way")
        self.overlay.slowed_ms |= {(a, b): one_way_ms, (b, a): one_way_ms}

    def restart(self, agent, **options):
        self.overlay.note(f"RESTART {agent.name} {options}")
        self.overlay.restart(agent, **options)

    def recover(self):
        """Ends every fault but the slow links. Then all must mend, and leave nothing behind."""
        overlay = self.overlay
        overlay.loss, overlay.jitter_ms = 0, min(overlay.jitter_ms, 1)
        self.heal()
        self.restart_all()
        on_disks = self.lasting_entries()
        self._settle(lambda: recovery.catalog_faults(overlay, on_disks))
        self._repair_catalog(overlay.agents["n0"])
        self._settle(self._lane_faults)
        for client in self.open_clients():
            self.close(client)
        self._settle(lambda: recovery.leftovers(overlay))
        self._settle(self._refusals)
        self._settle(lambda: recovery.catalog_faults(overlay, on_disks))

    def restart_all(self):
        agents = self.overlay.agents.values()
        self.until(lambda: all(x.up or not x.running for x in agents), RECOVER_WITHIN_S)
        for agent in list(agents):
            if not agent.running:
                self.restart(agent)
        self.until(lambda: all(agent.up for agent in agents), RECOVER_WITHIN_S)

    def lasting_entries(self):
        return [entry for agent in self.overlay.up() for entry in agent.stored().values()]

    def open_clients(self):
        return [client for client in self.clients if client.held]

    def coverage(self):
        opened = [client for client in self.clients if client.lane]
        runs = [agent for agent in self.overlay.runs if agent.lanes]
        revised = [x for x in self.overlay.started.values() if x.revision != "0"]
        return Counter(
            lanes=len(opened),
            rooms=len({(client.service, client.room) for client in opened if client.room}),
            moves=sum(agent.lanes.mover.moves.total() for agent in runs),
            rollouts=len({server.revision for server in revised}),
        )

    def _repair_catalog(self, agent):
        """As an operator would: the drains end, and what cannot work is declared anew."""
        self.undrain(agent)
        for name in SERVICES:
            service = agent.mesh.catalog.services.get(name)
            if service is None or service.run.command[0] != GOOD:
                body = declaration(name, GOOD, next(self._revisions))
                self.spawn(agent, agent.request("PUT", SERVICE, body, name=name), f"mend {name}")

    def _lane_faults(self):
        overlay = self.overlay
        for client in self.clients:
            if client.chatting:  # an open connection keeps its old host, and its old revision
                client.chatting.cancel()
        clients = self.open_clients()
        probes = [self.spawn(client.agent, client.probe()) for client in clients]
        self.until(lambda: all(probe.done() for probe in probes), 2 * ANSWER_WITHIN_S)
        if self._work or clients != self.open_clients():
            yield "a request has had no answer"
            return
        yield from recovery.room_faults(overlay, clients)
        yield from recovery.instance_faults(overlay, clients)
        yield from recovery.revision_faults(overlay)
        yield from recovery.sla_faults(overlay, clients)

    def _refusals(self):
        """A plain lane and one in a room, by the first and the last ingress with a near server."""
        first, *_, last = recovery.ingresses_within_sla(self.overlay)
        for agent, name, room in (first, "web", None), (last, "match", "last"):
            client = Client(agent, name, room)
            self.finish(agent, client.open())
            if client.refusal:
                yield f"the overlay has healed, and still refuses: {client.refusal}"
                return
            self.finish(agent, client.probe())
            self.finish(agent, client.close())
            if client.server is None:
                yield f"the overlay has healed, and {client} reaches no server"

    def _settle(self, faults):
        deadline = self.overlay.now + self.recover_within_s
        while fault := next(faults(), None):
            assert self.overlay.now < deadline, fault
            self.wait(LOOK_EVERY_S)


def play(script, roles=("server", "server", "edge")):
    """Gives the script a scenario and its agents, on fast links. They must then recover."""
    with simulated_overlay(0, span_ms=20, jitter_ms=1) as overlay:
        scenario = Scenario(overlay, recover_within_s=12)
        scenario.form(roles)
        script(scenario, *overlay.agents.values())
        scenario.recover()
