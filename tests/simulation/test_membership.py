import pytest

from overlane_protocol.keyring import Key, Keyring
from overlane_protocol.messages import Status
from overlane_protocol.replica import MAX_DEPARTED
from tests.simulation.world import World

SEEDS = range(3)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_killed_member_is_soon_dead_to_all(seed):
    world = World(seed, span_ms=1)
    victim = world.form(16)[5]
    world.run(3)
    victim.running = False
    world.until(lambda: all(m.sees(Status.DEAD) == {"n5"} for m in world.running()), 3)


@pytest.mark.parametrize("seed", SEEDS)
def test_heavy_loss_kills_nobody(seed):
    world = World(seed)
    world.form(16)
    world.loss = 0.2
    world.run(30)
    assert world.deaths == []


def test_a_leave_is_not_a_death():
    world = World(1)
    leaver = world.form(5)[2]
    leaver.gossip.leave()
    world.flush(leaver)
    leaver.running = False
    world.run(15)
    assert [m.sees(Status.LEFT) for m in world.running()] == [{"n2"}] * 4
    assert world.deaths == []


@pytest.mark.parametrize("seed", SEEDS)
def test_a_long_partition_heals_unaided_and_kills_no_neighbour(seed):
    world = World(seed)
    machines = world.form(8)
    west, east = {f"n{i}" for i in range(4)}, {f"n{i}" for i in range(4, 8)}
    for machine in machines:
        machine.seeds = []
    world.cut(west, east)
    world.run(40)
    assert (world["n0"].sees(), world["n7"].sees()) == (west, east)
    world.cuts.clear()
    world.until(world.converged, 10)
    world.run(10)
    assert all((observer in west) != (dead in west) for _, observer, dead in world.deaths)


@pytest.mark.parametrize("cuts", [{("n1", "n2")}, {("n1", "n2"), ("n2", "n1")}])
def test_a_cut_link_is_down_and_its_ends_stay_alive(cuts):
    world = World(2)
    world.form(3)
    world.run(2)
    world.cuts = cuts
    statuses = set()
    world.on_change = lambda _, item: statuses.add(getattr(item, "status", Status.ALIVE))
    world.run(30)
    assert world["n1"].gossip.pinger.links_to_publish()["n2"] is None
    assert statuses == {Status.ALIVE}


def test_a_chain_stays_alive_and_notices_its_far_end_dying():
    world = World(3)
    names = [f"n{i}" for i in range(6)]
    world.cuts = {
        (a, b) for i, a in enumerate(names) for j, b in enumerate(names) if abs(i - j) > 1
    }
    seeds = []
    for name in names:
        seeds = [world.start(name, seeds=seeds).address]
    world.until(world.converged, 20)
    world.run(30)
    assert world.deaths == []
    world["n5"].running = world["n4"].running = False
    world.until(lambda: world["n0"].sees(Status.DEAD) == {"n4", "n5"}, 20)


@pytest.mark.parametrize("same_address", [True, False])
def test_a_restarted_member_takes_its_name_back(same_address):
    world = World(4)
    old = world.form(5)[3]
    old.running = False
    new = world.start("n3", address=old.address if same_address else None)
    world.until(world.converged, 5)
    assert world["n0"].gossip.replica.members["n3"].peer == new.gossip.replica.me.peer


@pytest.mark.parametrize("seed", SEEDS)
def test_the_newer_of_two_agents_with_one_name_exits(seed):
    world = World(seed)
    first = world.form(5)[3]
    world.run(2)
    second = world.start("n3")
    world.until(lambda: not second.running, 5)
    assert second.gossip.local_member.lost_to.address == first.address
    world.until(world.converged, 5)
    assert {m.gossip.replica.members["n3"].address for m in world.running()} == {first.address}


def test_a_starved_member_gets_no_other_declared_dead():
    world = World(5)
    starved = world.form(8)[0]
    for _ in range(20):
        starved.paused_until = world.now + 4
        world.run(4.06)
    assert {dead for _, _, dead in world.deaths} <= {"n0"}
    world.until(world.converged, 10)


def test_another_cluster_learns_nothing_and_is_counted():
    world = World(6)
    world.form(3)
    outsider = world.start("outsider", keyring=Keyring(Key(bytes(32))))
    world.run(5)
    assert outsider.sees() == {"outsider"}
    assert "outsider" not in world["n0"].sees()
    assert world["n0"].gossip.rejected["unknown_key"] > 0


def test_links_are_measured():
    world = World(7)
    a, b, _ = world.form(3)
    world.run(5)
    quality = a.gossip.pinger.links_to_publish()["n1"]
    assert quality.rtt_ms == pytest.approx(2000 * world.delay_s(a, b), abs=1)
    assert quality.loss == 0


def test_idle_traffic_stays_within_its_budget():
    world = World(8)
    world.form(16)
    world.run(10)
    world.sent_bytes.clear()
    world.run(10)
    assert max(world.sent_bytes.values()) / 10 < 2500


def test_a_seed_replays():
    def run():
        world = World(9, loss=0.1)
        world.form(6)
        world.run(5)
        return world.sent_bytes

    assert run() == run()


def test_a_mapped_port_does_not_disturb_membership():
    world = World(10)
    world.form(3)
    mapped = world.start("mapped", advertised=True)
    mapped.source = "127.9.9.9:40000"
    world.machines[mapped.source] = mapped
    world.until(world.converged, 5)
    world.run(20)
    assert world["n0"].gossip.replica.members["mapped"] == mapped.gossip.replica.me
    assert mapped.gossip.replica.me.incarnation == 0


def test_a_member_back_from_a_long_pause_revives_no_dead_one():
    world = World(11)
    _, _, doomed, sleeper = world.form(4)
    sleeper.paused_until = world.now + 120
    doomed.running = False
    world.run(60)
    seen = []
    world.on_change = lambda machine, item: seen.append((machine.name, *item[:1], *item[4:5]))
    world.run(60)
    world.until(world.converged, 10)
    assert ("n0", "n2", Status.ALIVE) not in seen


def test_a_thousand_come_and_go_and_leave_little_behind():
    world = World(12, span_ms=1)
    stayer, _ = world.form(2)
    for number in range(1000):
        visitor = world.start(f"visitor{number}", seeds=[stayer.address])
        world.until(lambda name=visitor.name: name in stayer.gossip.replica.others, 2)
        visitor.gossip.leave()
        world.flush(visitor)
        del world.machines[visitor.address]
        visitor.running = False
    world.until(world.converged, 30)
    replica = stayer.gossip.replica
    assert len(replica.members) == len(replica.records) == 2 + MAX_DEPARTED
    assert list(stayer.gossip.pinger.links) == ["n1"]
