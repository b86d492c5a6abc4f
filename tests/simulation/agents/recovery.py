"""What must come to hold once the faults have ended. Each check yields what is still wrong."""

from collections import Counter, defaultdict
from itertools import pairwise, permutations

from overlane.model.resources import Resources
from tests.simulation.agents import catalog
from tests.simulation.agents.catalog import MAX_RTT_MS, SERVICES
from tests.simulation.agents.invariants import limit_of, room_hosts, use_of, use_of_path
from tests.simulation.agents.servers import GOOD

MARGIN = 0.15  # of the SLA; a node publishes a link's round trip only when it changes enough


def catalog_faults(overlay, on_disks):
    """`on_disks` were there when the faults ended."""
    if not overlay.converged():
        yield "it did not converge"
    disks = [agent.stored() for agent in overlay.up()]
    if any(disk != disks[0] for disk in disks):
        yield "the disks differ"
    for entry in on_disks:
        if entry.key not in disks[0] or disks[0][entry.key].version < entry.version:
            yield f"a write of {entry.key} was lost"


def sla_faults(overlay, clients):
    """Judged on the network's own delays, and not on what the agents have measured."""
    rooms = room_hosts(overlay, clients)
    for client in clients:
        lane = client.held
        rtt_ms = _rtt_ms(overlay, lane.path)
        late = rtt_ms > MAX_RTT_MS * (1 + MARGIN)
        if client.server is None and not lane.violating:
            yield f"{client} reaches no server, and is not flagged"
        elif late and not lane.violating:
            yield f"{client} is over its SLA, at {rtt_ms:.0f} ms, and is not flagged"
        elif late or client.server is None:
            hosts = rooms.get((client.service, client.room))
            if client.service == "broker":
                hosts = _broker_hosts(overlay)
            for path in _ways_within_sla(overlay, client, hosts):
                yield f"{client} is not back within its SLA, though {path} would do"


def room_faults(overlay, clients):
    for room, hosts in room_hosts(overlay, clients).items():
        if len(hosts) > 1:
            yield f"the room {room} stays split between {sorted(hosts)}"
    servers = defaultdict(set)
    for client in clients:
        if client.room and client.server:
            servers[client.service, client.room].add(client.server.id)
    yield from (f"the room {room} stays split" for room, ids in servers.items() if len(ids) > 1)


def instance_faults(overlay, clients):
    served = [client for client in clients if client.server]
    for server, lanes in Counter(x.server for x in served if x.service == "web").items():
        if lanes > catalog.MAX_LANES:
            yield f"{lanes} lanes of {server} exceed max_lanes"
    for client in served:
        if client.service == "match" and client.server.room != client.room:
            yield f"{client} reaches the server of {client.server.room}, against max_rooms"
    # After a partition, an extra one stays for as long as its lanes can go nowhere else.
    hosts = _broker_hosts(overlay)
    if len(hosts) > SERVICES["broker"]["max_instances"] and all(
        any(_ways_within_sla(overlay, client, set(hosts) - {client.held.path[-1]} or hosts))
        for client in clients
        if client.service == "broker"
    ):
        yield f"the instances at {hosts} exceed max_instances"


def revision_faults(overlay):
    """A match ends with the revision that it began with."""
    known = overlay.agents["n0"].mesh.catalog
    for server in _servers(overlay):
        versions, in_force = known.versions.get(server.service), known.services[server.service]
        if server.behaviour != GOOD:
            yield f"a failing revision still runs: {server}"
        elif server.room is None and server.revision != in_force.run.command[1]:
            yield f"the rollout has not reached {server}"
        elif server.room is None and versions and versions.outcome == "pending":
            yield f"the rollout has no outcome, though {server} could try it"


def leftovers(overlay):
    """With no lane open, only what `min_instances` asks for may run."""
    wanted = {name: x["min_instances"] for name, x in SERVICES.items() if "min_instances" in x}
    running = Counter(server.service for server in _servers(overlay))
    if running - Counter(wanted):
        yield f"something stays running: {_servers(overlay)}"
    if Counter(wanted) - running:
        yield "min_instances is not met"
    for agent in overlay.up():
        ledger, cpu = agent.hosting.ledger, catalog.INSTANCE_CPU * len(agent.machine.servers)
        if ledger.grants or ledger.links or ledger.reserved != Resources(round(cpu, 9)):
            yield f"something stays reserved at {agent.name}: {ledger.reserved}"
        if agent.mesh.view.nodes[agent.name].usage.rooms:
            yield f"a room stays at {agent.name}"


def ingresses_within_sla(overlay):
    roles = {agent: agent.settings["role"] for agent in overlay.up()}
    servers = [agent.name for agent, role in roles.items() if role == "server"]
    return [
        agent
        for agent, role in roles.items()
        if role != "relay"
        and min(_rtt_ms(overlay, (agent.name, x)) for x in servers) <= MAX_RTT_MS * (1 - MARGIN)
    ]


def _servers(overlay):
    return [server for agent in overlay.up() for server in agent.machine.servers]


def _rtt_ms(overlay, path):
    machines = [overlay.agents[name].machine for name in path]
    delay_ms = overlay.least_delay_ms
    return sum(delay_ms(a, b) + delay_ms(b, a) for a, b in pairwise(machines))


def _broker_hosts(overlay):
    return [server.machine.name for server in _servers(overlay) if server.service == "broker"]


def _ways_within_sla(overlay, client, hosts):
    """To those hosts, or else to any, with room for the lane and for a new instance besides."""
    roles = {name: agent.settings["role"] for name, agent in overlay.agents.items()}
    ingress, use = client.agent.name, {agent.name: use_of(agent) for agent in overlay.up()}
    hosts = sorted(hosts or (name for name in roles if roles[name] == "server"))
    relays = [name for name in roles if roles[name] != "edge"]
    paths = [
        (ingress, *via, end) for end in hosts for k in (0, 1, 2) for via in permutations(relays, k)
    ]
    for path in [(ingress,)] * (ingress in hosts) + paths:
        if len(set(path)) < len(path) or _rtt_ms(overlay, path) > MAX_RTT_MS * (1 - MARGIN):
            continue
        needs = {name: use_of_path(path, name) for name in path}
        needs[path[-1]]["cpu"] += catalog.INSTANCE_CPU
        if all(use[n][key] + x <= limit_of(key) for n in path for key, x in needs[n].items()):
            yield path
