"""What must hold at every step, whatever the faults.

Use is worked out here from the granted paths and the servers that run, not read from the ledger.
"""

import math
from collections import Counter, defaultdict
from itertools import pairwise

from tests.simulation.agents import catalog
from tests.simulation.agents.catalog import CAPACITY, REPLY_MBPS, REQUEST_MBPS, SERVICES
from tests.simulation.agents.servers import GOOD

TOLERANCE = 1e-6
MEET_WITHIN_S = 1.0  # an agent that takes longer to find the others is cut off from them
AFTERMATH_S = 10.0  # a call that was made in a partition may be answered so long after it


def use_of_path(path, name):
    """What a lane takes of one node: by the keys of a capacity, and by directed links."""
    use = Counter({"cpu": catalog.LANE_CPU} if path[-1] == name else {})
    if path[0] == name and len(path) > 1:
        use |= Counter(in_mbps=REPLY_MBPS, out_mbps=REQUEST_MBPS)
    elif path[-1] == name:
        use |= Counter(in_mbps=REQUEST_MBPS, out_mbps=REPLY_MBPS)
    else:
        use |= Counter(in_mbps=REQUEST_MBPS + REPLY_MBPS, out_mbps=REQUEST_MBPS + REPLY_MBPS)
    for a, b in pairwise(path):
        if name == min(a, b):  # the owner of their lease
            use |= Counter({(a, b): REQUEST_MBPS, (b, a): REPLY_MBPS})
    return use


def use_of(agent):
    """A lane that has two grants here is one client, and a second path takes only links."""
    lanes = defaultdict(Counter)
    for grant in agent.hosting.ledger.grants.values():
        request, use = grant.request, use_of_path(grant.request.path, agent.name)
        if request.backup_for and agent.name in (request.path[0], request.path[-1]):
            use = Counter({key: mbps for key, mbps in use.items() if key not in CAPACITY})
        lanes[request.lane or request.id] |= use
    return sum(lanes.values(), Counter(cpu=catalog.INSTANCE_CPU * len(agent.machine.servers)))


def limit_of(key):
    return CAPACITY.get(key, catalog.LEASE_MBPS) + TOLERANCE


def room_hosts(overlay, clients):
    """By service and room, the hosts that a lane leads to and that still hold its place."""
    hosts = defaultdict(set)
    for client in clients:
        if client.room and (lane := client.held):
            host = overlay.agents[lane.path[-1]]
            if host.up and lane.reservation.id in host.hosting.ledger.grants:
                hosts[client.service, client.room].add(host.name)
    return hosts


class Invariants:
    """Checks each grant as it is made, and the rest at every `check`."""

    def __init__(self, overlay, clients):
        self.not_held_back = set()  # failing revisions that replaced one which worked nowhere
        self.disturbed_at = -math.inf  # when `max_instances` last had a reason not to hold
        self.may_end = lambda agent: False  # with an error
        self._overlay, self._clients = overlay, clients
        self._divided_at = -math.inf
        self._split = set()  # rooms, by a partition
        self._use = {}  # by agent, at its last grant or release
        self._broken = None  # an agent would catch what its subscriber raises
        overlay.on_wired = self._watch

    def check(self):
        overlay = self._overlay
        assert not self._broken, self._broken
        for agent in overlay.runs:
            self._check_tasks(agent)
        if self._is_divided():
            self._divided_at = self.disturbed_at = overlay.now
        for agent in overlay.up():
            self._check_cpu(agent)
            self._check_max_lanes(agent)
            self._check_revisions(agent)
        self._check_max_instances()
        self._check_rooms()

    def _watch(self, agent):
        agent.hosting.ledger.changed.subscribe(lambda: self._check_grants(agent))

    def _check_tasks(self, agent):
        for what, error in agent.machine.loop.failures:
            raise AssertionError(f"a task crashed at {agent.name}: {what}") from error
        if agent.main.done() and (error := agent.main.exception()) and not self.may_end(agent):
            raise AssertionError(f"{agent.name} has ended: {error!r}") from error

    def _check_grants(self, agent):
        """A node that has lost its store may grant before it hears of a lease again."""
        before, self._use[agent] = self._use.get(agent, Counter()), use_of(agent)
        for key, amount in self._use[agent].items():
            known = key in CAPACITY or "/".join(sorted(key)) in agent.mesh.catalog.leases
            if known and amount > max(limit_of(key), before[key]):
                self._broken = f"{agent.name} is overcommitted: {amount:g} of {key}"

    def _check_cpu(self, agent):
        """A server that starts takes some too."""
        grants = agent.hosting.ledger.grants.values()
        hosted = {x.lane for x in grants if x.after is None and not x.request.backup_for}
        cpu = catalog.LANE_CPU * len(hosted) + catalog.INSTANCE_CPU * len(agent.machine.servers)
        assert cpu <= limit_of("cpu"), f"{agent.name} is overcommitted: {cpu:g} of cpu"

    def _check_max_lanes(self, agent):
        for instance in agent.hosting.instances.of("web"):
            lanes = len(instance.lanes)
            assert lanes <= catalog.MAX_LANES, f"{lanes} lanes at {agent.name} exceed max_lanes"

    def _check_max_instances(self):
        overlay = self._overlay
        if overlay.loss or overlay.cuts or any(agent.mesh.catalog.nodes for agent in overlay.up()):
            self.disturbed_at = overlay.now
        hosts = [x.name for x in overlay.up() for _ in x.hosting.instances.of("broker")]
        if len(hosts) > SERVICES["broker"]["max_instances"]:
            excused = overlay.now - self.disturbed_at < AFTERMATH_S
            assert excused, f"the instances at {hosts} exceed max_instances"
            self.disturbed_at = overlay.now

    def _check_revisions(self, agent):
        for name in SERVICES:
            if service := agent.mesh.catalog.services.get(name):
                behaviour, revision = service.run.command
                assert behaviour == GOOD or revision in self.not_held_back, (
                    f"a failing revision of {name}, {revision}, is in force at {agent.name}"
                )

    def _check_rooms(self):
        overlay = self._overlay
        split = {room: x for room, x in room_hosts(overlay, self._clients).items() if len(x) > 1}
        if overlay.now - self._divided_at > AFTERMATH_S:
            for room in sorted(split.keys() - self._split):
                raise AssertionError(f"the room {room} is split between {sorted(split[room])}")
        self._split = set(split)

    def _is_divided(self):
        """A member that is wrongly taken for dead is a partition like any other."""
        overlay = self._overlay
        met = [agent for agent in overlay.up() if overlay.now - agent.started_at > MEET_WITHIN_S]
        if not all(a.mesh.view.is_present(b.name) for a in met for b in met):
            return True
        return bool(overlay.cuts) and any(self._reached_from(a) != set(overlay.up()) for a in met)

    def _reached_from(self, agent):
        reached, cuts = [agent], self._overlay.cuts
        for relay in (x for x in reached if x is agent or x.settings["role"] != "edge"):
            linked = (x for x in self._overlay.up() if (relay.name, x.name) not in cuts)
            reached += [x for x in linked if x not in reached]
        return set(reached)
