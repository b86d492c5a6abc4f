"""The view's indexes, against a plain count over the same records."""

from random import Random

from overlane.mesh.instance_index import InstanceIndex
from overlane.mesh.link_graph import LinkGraph
from overlane.model.records import InstanceReport
from overlane.policy.routing import Link
from overlane.policy.selection import rendezvous_rank
from overlane_protocol.link import Quality

NODES, SERVICES = "abcdef", "stuv"


def test_instances_follow_any_run_of_records_and_leave_nothing_behind():
    random, index, held = Random(1), InstanceIndex(), {}
    for _ in range(500):
        services = random.sample(SERVICES, random.randrange(4))
        reports = {
            s: InstanceReport(status=random.choice(["ready", "failed"]), count=random.randrange(3))
            for s in services
        }
        node, in_service = random.choice(NODES), random.random() < 0.8
        held[node] = reports, in_service
        index.update(node, reports, in_service=in_service)
        for service in SERVICES:
            found = {name: own[service] for name, (own, _) in held.items() if service in own}
            hosts = [name for name in found if held[name][1] and found[name].status == "ready"]
            hosts.sort(key=lambda name: rendezvous_rank(service, name))
            assert index.reports(service) == found
            assert (list(index.hosts(service)), index.host_count(service)) == (hosts, len(hosts))
            assert index.instance_count(service) == sum(found[name].count for name in hosts)
    for node in NODES:
        index.update(node, {}, in_service=True)
    assert not any(table for table in vars(index).values() if table is not index.changed)


def test_links_follow_any_run_of_records_and_leave_nothing_behind():
    random, graph, held = Random(1), LinkGraph(), {}
    for _ in range(500):
        node = random.choice(NODES)
        qualities = [None, *(Quality(random.randrange(1, 99), random.random()) for _ in range(3))]
        held[node] = {peer: random.choice(qualities) for peer in random.sample(NODES, 3)}
        if random.random() < 0.2:
            del held[node]
        graph.update(node, held.get(node))
        expected = {name: {} for name in held}
        for a, b in ((a, b) for a in held for b in held if a != b):
            said = [held[x][y] for x, y in ((a, b), (b, a)) if y in held[x]]
            if said and all(said):
                loss = sum(x.loss for x in said) / len(said)
                expected[a][b] = Link(min(x.rtt_ms for x in said), loss)
        assert graph.edges == expected
    for node in NODES:
        graph.update(node, None)
    assert not any(vars(graph).values())
