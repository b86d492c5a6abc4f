"""Members behind simulated routers: what they learn, whom they reach, and how they recover."""

from collections import Counter

import pytest

from overlane_protocol import pinger
from overlane_protocol.address import is_tunnel
from overlane_protocol.envelope import MAX_DATAGRAM_BYTES
from overlane_protocol.events import Moved
from overlane_protocol.messages import Status
from overlane_protocol.reach import Exposure, Way
from overlane_protocol.remote import UNPROVED_BURST
from overlane_protocol.tcp_checks import Dialling
from tests.simulation.world import World

KINDS = {
    "one_to_one": Exposure.ONE_TO_ONE_NAT,
    "cone": Exposure.NAT,
    "symmetric": Exposure.SYMMETRIC_NAT,
    "tcp_only": Exposure.TCP_ONLY,
}


def overlay(seed, *kinds, relays=2, **network):
    """Open relays, and a member behind each kind of router. All of those have one LAN address."""
    world = World(seed, span_ms=40, **network)
    world.form(relays)
    seeds = [world["n0"].address]
    hidden = [
        world.start(f"h{i}", router=world.router(x), seeds=seeds) for i, x in enumerate(kinds)
    ]
    return world, *hidden


def way(a, b):
    link = a.gossip.pinger.links.get(b.name)
    return a.gossip.publisher.way_to(b.name) if link and link.up and not link.misses else None


def linked(a, b):
    return way(a, b) is not None and way(b, a) is not None


def watch_suspicions(world):
    doubted = []

    def note(machine, item):
        if getattr(item, "status", Status.ALIVE) is not Status.ALIVE:
            doubted.append((machine.name, item.name))

    world.on_change = note
    return doubted


@pytest.mark.parametrize("seed", range(3))
def test_members_behind_every_kind_of_router_join_learn_what_it_is_and_stay_alive(seed):
    world, *hidden = overlay(seed, *KINDS, *KINDS)
    world.until(world.converged, 10)
    world.run(5)
    doubted = watch_suspicions(world)
    world.run(90)
    assert doubted == [] and world.deaths == []
    for machine in hidden:
        reach = world["n1"].gossip.traversal.reach_of(machine.name)
        assert reach.exposure is KINDS[machine.router.kind]
        assert len(reach.homes) == 2 * reach.exposure.hidden
        assert not any(map(machine.gossip.traversal.is_hidden, reach.homes))
        assert reach.local == "192.168.1.2:7600"
        assert machine.gossip.replica.me.address.startswith(f"{machine.router.host}:")


@pytest.mark.parametrize("seed", range(3))
def test_hidden_members_stay_alive_under_loss(seed):
    world, *_ = overlay(seed, *KINDS, *KINDS, loss=0.05)
    world.until(world.converged, 30)
    world.run(90)
    assert world.deaths == []


@pytest.mark.parametrize("seed", range(10))
def test_two_cones_get_a_direct_link_within_five_seconds(seed):
    world, a, b = overlay(seed, "cone", "cone", relays=1 + seed % 2)
    world.until(lambda: way(a, b) is way(b, a) is Way.PUNCHED, 5)


@pytest.mark.parametrize("kind", ["symmetric", "tcp_only"])
def test_a_pair_that_cannot_be_linked_gossips_through_a_home_and_tries_seldom(kind):
    world, a, b = overlay(1, "cone", kind)
    world.run(60)
    assert not linked(a, b)
    entry = world.write(a, "service/x", b"\x80")
    world.until(lambda: b.gossip.replica.catalog.get("service/x") == entry, 0.3)
    tries = []
    world.on_send = lambda machine, to, data: machine is a and to.name == b.name and tries.append(1)
    world.run(100)
    assert 0 < len(tries) <= 25


def test_two_members_behind_one_router_use_their_lan():
    world, a = overlay(1, "cone")
    b = world.start("b", router=a.router, seeds=a.seeds)
    stranger = world.start("c", router=world.router("cone"), address=b.address, seeds=a.seeds)
    world.until(lambda: way(a, b) is way(b, a) is Way.LAN and linked(a, stranger), 5)
    assert a.gossip.traversal.peers["b"].address == b.address
    assert a.gossip.traversal.peers["c"].address.startswith(stranger.router.host)


def test_a_cloud_member_with_peers_only_on_its_lan_learns_its_outside_address():
    world = World(1, span_ms=40)
    seed = world.start("seed", router=world.router("one_to_one"))
    router = world.router("one_to_one")
    router.lan = seed.router.lan
    server = world.start("server", router=router, seeds=[seed.address])
    world.run(30)
    home = world.start("home", router=world.router("cone"), seeds=[f"{seed.router.host}:7600"])
    world.until(lambda: linked(home, server), 5)
    world.until(lambda: server.gossip.traversal.exposure is Exposure.ONE_TO_ONE_NAT, 5)
    assert server.gossip.replica.me.address == f"{router.host}:7600"
    assert way(server, seed) is Way.LAN


def test_in_a_large_overlay_two_hidden_members_link_when_asked_to(monkeypatch):
    monkeypatch.setattr(pinger, "ALL_PAIRS_UP_TO", 1)
    world, a = overlay(1, "cone")
    b = world.start("b", router=world.router("cone"), seeds=a.seeds)
    world.run(40)
    c = world.start("c", router=world.router("cone"), seeds=a.seeds)
    world.run(40)
    far = next(x for x in (a, b) if way(c, x) is None)
    c.gossip.pinger.track(far.name)
    world.until(lambda: way(c, far) is Way.PUNCHED, 5)
    world.run(60)
    assert way(c, far) is Way.PUNCHED


def test_a_member_that_may_only_dial_tcp_tunnels_to_every_open_one():
    world, a = overlay(1, "tcp_only")
    world.until(lambda: all(way(a, world[name]) is Way.TUNNEL for name in ("n0", "n1")), 6)


def test_a_link_that_passes_no_tcp_is_published_as_such_until_it_does():
    world = World(1)
    world.tcp_cuts.add(("n0", "n1"))
    a, b, c = world.form(3)
    world.until(lambda: c.gossip.traversal.reach_of("n0").ways == {"n1": Way.UDP_ONLY}, 6)
    world.tcp_cuts.clear()
    world.until(lambda: way(a, b) is Way.DIRECT and not c.gossip.traversal.reach_of("n0").ways, 35)


def test_a_check_that_a_restart_cut_short_says_nothing_of_the_new_run():
    world, a = overlay(1, "cone", relays=1)
    relay = world["n0"]
    world.until(lambda: linked(a, relay), 10)
    world.run(5)
    checks, began = relay.gossip.tcp_checks, []
    world.check_tcp = lambda machine, due, check=world.check_tcp: (
        began.append(due) if machine is relay else check(machine, due)
    )
    checks.doubt(a.name)
    world.until(lambda: began, 5)
    a.running = False
    world.start(a.name, address=a.address, router=a.router, seeds=a.seeds)
    world.until(lambda: len(began) == 2, 8)
    old, new = began
    link = relay.gossip.pinger.links[a.name]

    checks.found(old, Dialling.DIRECT)
    assert checks.result(a.name) is None
    checks.found(new, Dialling.BACK)
    checks.finished(old, Dialling.FAILED, link)
    assert checks.result(a.name) is Dialling.BACK
    checks.finished(new, Dialling.DIRECT, link)
    assert checks.result(a.name) is Dialling.DIRECT


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("new_address", [False, True])
@pytest.mark.parametrize("kind", ["cone", "symmetric", "tcp_only"])
def test_a_restarted_router_is_mended_within_five_seconds(seed, kind, new_address):
    world, a, b = overlay(seed, kind, "cone")
    peers = [world["n0"], world["n1"], *[b] * (kind == "cone")]
    world.run(20 + seed / 3)
    a.gossip.pinger.watched, b.gossip.pinger.watched = {b.name}, {a.name}  # as a lane would
    announced = set()
    world.on_change = lambda machine, item: announced.add(getattr(item, "address", ""))
    world.restart_router(a.router, new_address=new_address)
    restarted_at = world.now

    def mended():
        fresh = (peer.gossip.pinger.links[a.name].answered_at - peer.gossip.now for peer in peers)
        return all(linked(a, x) for x in peers) and min(fresh) > restarted_at + 0.2 - world.now

    world.until(mended, 5)
    for here, there in (ends for peer in peers for ends in ((a, peer), (peer, a))):
        assert here.gossip.pinger.links[there.name].quality.loss == 0
    world.run(30)
    assert world.deaths == [] and world.converged() and a.address not in announced
    assert b.gossip.replica.members[a.name].address.startswith(f"{a.router.host}:")
    if new_address:
        assert [x.name for x in peers if Moved(a.name) not in x.events] == []


@pytest.mark.parametrize("seed", range(6))
def test_every_peer_drops_its_connections_when_a_members_own_address_changes(seed):
    """Whether the new address or the news of it reaches a peer first."""
    world, hidden = overlay(seed, "cone", relays=3)
    mover, peers = world["n2"], [world["n0"], world["n1"], hidden]
    world.run(20 + seed / 3)
    assert not any(Moved("n2") in peer.events for peer in peers)
    world.machines["10.9.9.9:7600"] = world.machines.pop(mover.address)
    mover.address = mover.source = "10.9.9.9:7600"
    mover.gossip.change_address(mover.address)
    world.until(lambda: all(Moved("n2") in peer.events for peer in peers), 3)


@pytest.mark.parametrize("seed", range(3))
def test_a_better_address_beside_one_that_works_drops_no_connection(seed):
    world, a = overlay(seed, "tcp_only")
    relay = world["n0"]
    world.until(lambda: way(a, relay) is Way.TUNNEL, 6)
    world.run(10)
    relay.events.clear()
    a.router.kind = "cone"
    world.until(lambda: not is_tunnel(relay.gossip.traversal.peers[a.name].address), 30)
    assert Moved(a.name) not in relay.events


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["cone", "symmetric", "tcp_only"])
def test_a_hidden_member_outlives_its_homes_one_after_another(seed, kind):
    world, a, b = overlay(seed, kind, "symmetric", relays=3)
    world.run(10)
    for _ in range(2):
        world[a.gossip.pinger.homes[0]].running = False
        world.run(20)
    assert {name for *_, name in world.deaths}.isdisjoint({a.name, b.name})
    assert world.converged() and len(a.gossip.pinger.homes) == 1


@pytest.mark.parametrize("kind", ["cone", "symmetric", "tcp_only"])
def test_a_hidden_member_that_dies_is_noticed_and_may_restart(kind):
    world, a, _ = overlay(1, kind, "symmetric")
    world.run(10)
    a.running = False
    world.until(lambda: all(a.name in x.sees(Status.DEAD) for x in world.running()), 10)
    world.start(a.name, address=a.address, router=a.router, seeds=a.seeds)
    world.until(world.converged, 8)


def diverted(world, machine, source, *, copies):
    """Someone on the path gets the machine's next packets to `n0` there first, from elsewhere."""
    left = iter(range(copies))
    sent = Counter()

    def on_send(sender, to, data):
        if to.address == source:
            sent.update(packets=1, bytes=len(data))
        elif sender is machine and to.name == "n0" and next(left, None) is not None:
            world.at(world.now, world.receive, world["n0"], data, source)

    world.on_send = on_send
    return sent


def test_a_packet_from_a_source_that_never_answers_moves_nothing_and_draws_little():
    world, a = overlay(1, "cone")
    world.run(10)
    for number in range(200):
        world.write(world["n0"], f"service/{number}", bytes(500))
    before = world["n0"].gossip.traversal.peers[a.name]
    sent = diverted(world, a, "127.9.9.9:53", copies=20)
    for _ in range(40):
        world.run(0.05)
        assert world["n0"].gossip.traversal.peers[a.name] == before
    assert 0 < sent["packets"] <= UNPROVED_BURST + 1
    assert sent["bytes"] < MAX_DATAGRAM_BYTES
    world.until(world.converged, 30)
    assert world.deaths == []


def test_a_member_entry_with_another_members_session_disturbs_nobody():
    world, a = overlay(1, "cone")
    world.run(5)
    twin = a.gossip.replica.me._replace(name="twin")
    for entry in twin, twin._replace(status=Status.LEFT):
        a.gossip.traversal.send("n0", entry)
        world.run(1)
    world.run(30)
    assert way(world["n0"], a) is Way.DIAL_BACK and world.deaths == []


def test_an_address_that_a_member_only_claims_is_sent_a_few_small_packets():
    world, *_ = overlay(1)
    sent = []
    world.on_send = lambda machine, to, data: to.address == "127.9.9.9:53" and sent.append(data)
    liar = world.start("liar", address="127.9.9.9:53", advertised=True)
    liar.source = "127.8.8.8:7600"
    world.machines[liar.source] = world.machines.pop(liar.address)
    world.write(world["n0"], "service/x", bytes(5000))
    world.run(60)
    assert world.converged()
    assert len(sent) <= 2 * UNPROVED_BURST and max(map(len, sent)) < 100


@pytest.mark.parametrize("kind", ["cone", "symmetric"])
def test_a_hidden_member_keeps_in_touch_for_under_a_kilobyte_a_second(kind):
    world, a, *_ = overlay(1, kind, *["cone"] * 6)
    world.run(60)
    world.sent_bytes.clear()
    world.run(60)
    assert world.sent_bytes[a.name] / 60 < 1000
