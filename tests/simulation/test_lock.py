"""Locks, invites, revocations and operators' keys, under loss, crashes and partitions."""

import pytest

from overlane_protocol.envelope import RETIRE_AFTER_S
from overlane_protocol.trust.certificates import MEMBER, sign_anew, signer_of
from overlane_protocol.trust.lock import GRACE_S, REFUSED_FOR_S
from overlane_protocol.trust.operators import MAX_CHANGES, OPERATORS
from overlane_protocol.trust.signed_catalog import VOID_KEPT_S
from tests.simulation.trust import Operator
from tests.simulation.world import World


def locked(count, seed=0, **roles):
    world = World(seed)
    machines, operator = world.form(count), Operator(world)
    operator.lock(machines[0], roles)
    return world, operator, machines


def payload(machine, key):
    return entry.payload if (entry := machine.gossip.replica.catalog.get(key)) else None


def present(machine):
    return {name: member.session for name, member in machine.gossip.replica.others.items()}


@pytest.mark.parametrize("seed", range(3))
def test_a_lock_under_loss_kills_nobody_and_keeps_the_catalog(seed):
    world = World(seed)
    machines, operator = world.form(8), Operator(world)
    for kind in ("cone", "symmetric", "tcp_only"):
        machines.append(world.start(kind, router=world.router(kind)))
    world.write(machines[3], "service/s", b"s")
    world.until(world.converged, 20)
    world.run(3)
    world.loss = 0.1
    operator.lock(machines[0])
    world.run(2 * VOID_KEPT_S)
    assert world.deaths == []
    assert all(payload(machine, "service/s") == b"s" for machine in machines)


def test_a_lock_drops_what_it_did_not_sign():
    world = World(0)
    (first, second, third), operator = world.form(3), Operator(world)
    entries = operator.begin_lock(first)
    world.write(second, "service/late", b"x")
    world.run(0.5)
    operator.commit(first, *entries)
    operator.complete(first)
    assert payload(third, "service/late") == b"x"
    world.run(VOID_KEPT_S + 1)
    for machine in first, second, third:
        assert payload(machine, "service/late") is None
        assert machine.gossip.rejected.keys() <= {"unknown_key"}  # it overtook its introduction


def test_services_outlast_an_operators_agent_that_crashes_before_it_sends_them():
    world = World(0)
    (first, *others), operator = world.form(4), Operator(world)
    world.write(first, "service/s", b"s")
    world.until(world.converged, 5)
    *trust, service = operator.begin_lock(first)
    operator.commit(first, *trust)
    world.run(0.5)
    first.running = False
    world.run(GRACE_S + 3 * VOID_KEPT_S)
    others[0] = operator.restart(others[0])
    assert all(payload(machine, "service/s") == b"s" for machine in others)
    first = operator.restart(first)
    operator.commit(first, service)
    operator.complete(first)
    assert all(machine.gossip.replica.catalog["service/s"] == service for machine in others)


def test_a_member_that_misses_the_lock_follows_when_the_partition_heals():
    world = World(0)
    machines, operator = world.form(4), Operator(world)
    entries = operator.begin_lock(machines[0])
    world.cut({"n3"}, {"n0", "n1", "n2"})
    operator.commit(machines[0], *entries)
    world.run(2 * GRACE_S)
    assert machines[3].gossip.credentials.catalog is None
    world.cuts.clear()
    operator.complete(machines[0])


def test_a_member_that_joined_too_late_is_put_out():
    world = World(0)
    machines, operator = world.form(3), Operator(world)
    operator.commit(machines[0], *operator.begin_lock(machines[0], machines=machines[:2]))
    world.run(GRACE_S + 10)
    assert [set(present(machine)) for machine in machines] == [{"n1"}, {"n0"}, set()]
    assert "invite n2" in machines[2].gossip.lock.why_not_in


@pytest.mark.parametrize("kind", ["cone", "symmetric", "tcp_only"])
def test_an_invite_works_from_behind_nat_with_the_operator_away(kind):
    world, operator, machines = locked(3)
    invite, machines[0].running = operator.invite("new"), False
    new = operator.start_invited(invite, router=world.router(kind))
    world.until(world.converged, 20)
    assert new.gossip.credentials.admitted


@pytest.mark.parametrize("seed", range(5))
def test_of_two_that_race_for_an_invite_across_a_partition_the_first_is_left(seed):
    world, operator, machines = locked(4, seed)
    invite = operator.invite("new")
    world.cut({"n0", "n1"}, {"n2", "n3"})
    world.run(20)
    first = operator.start_invited(invite, seeds=[machines[0].address])
    world.run(1)
    second = operator.start_invited(invite, seeds=[machines[2].address])
    world.run(5)
    assert first.gossip.credentials.admitted and second.gossip.credentials.admitted
    world.cuts.clear()
    world.until(lambda: not second.running and world.converged(), 30)
    assert "another node has used its invite" in second.gossip.why_out
    assert {present(machine)["new"] for machine in machines} == {first.gossip.keychain.session}


def test_a_used_invite_admits_nobody_though_its_node_is_away():
    world, operator, _ = locked(2)
    first = operator.start_invited(invite := operator.invite("new"))
    world.until(world.converged, 5)
    first.running = False
    world.until(world.converged, 20)
    second = operator.start_invited(invite)
    world.until(lambda: not second.running, 5)
    operator.restart(first)
    world.until(world.converged, 5)


def test_a_new_invite_waits_for_the_holder_of_its_name_to_go():
    world, operator, (first, holder) = locked(2)
    early = operator.start_invited(operator.invite("n1"))
    world.until(lambda: not early.running, REFUSED_FOR_S + 2)
    assert holder.address in early.gossip.why_out and holder.running
    holder.running = False
    later = operator.start_invited(operator.invite("n1"))
    world.until(world.converged, REFUSED_FOR_S)
    assert present(first) == {"n1": later.gossip.keychain.session}


def test_a_copy_of_a_data_folder_yields_to_the_node_that_runs():
    world, operator, (_, original) = locked(2)
    copy = operator.restart(original)
    original.running = True
    world.until(lambda: not copy.running and world.converged(), 10)
    assert original.address in copy.gossip.why_out


def test_a_wrong_clock_neither_spoils_an_invite_nor_saves_an_expired_one():
    world, operator, machines = locked(3)
    good, expired = operator.invite("good", ttl_s=60), operator.invite("late", ttl_s=1)
    machines[0].clock_error_ms = 86_400_000
    world.run(5)
    late = operator.start_invited(expired, seeds=[machines[0].address])
    new = operator.start_invited(good, seeds=[machines[0].address])
    new.clock_error_ms = late.clock_error_ms = -86_400_000
    world.until(world.converged, 10)
    assert new.running and "expired" in late.gossip.why_out


@pytest.mark.parametrize("seed", range(3))
def test_a_revocation_reaches_everyone_in_two_seconds_under_loss(seed):
    world, operator, (first, *others, revoked) = locked(12, seed)
    world.loss = 0.1
    operator.revoke(first, revoked.name)
    world.until(lambda: not any(revoked.name in present(x) for x in (first, *others)), 2)


def test_a_revoked_node_stays_out_after_a_partition_and_restarts():
    world, operator, (*machines, revoked) = locked(4)
    credentials, certificate = revoked.gossip.credentials, revoked.gossip.credentials.certificate
    stored = list(revoked.gossip.replica.catalog.values())
    world.cut({"n0", "n1"}, {"n2", "n3"})
    operator.revoke(machines[0], "n3")
    world.run(30)
    assert "n3" in present(machines[2])
    world.cuts.clear()
    world.until(lambda: not revoked.running and world.converged(), 10)
    machines = [operator.restart(machine, address=machine.address) for machine in machines]
    world.until(world.converged, 10)
    world.on_change = lambda machine, item: machine.name == "n3" or refute(item)

    def refute(item):
        assert getattr(item, "name", "") != "n3"

    again = operator.start("n3", credentials.key, certificate, stored)
    world.until(lambda: not again.running, 5)
    assert "revoked" in again.gossip.why_out


def replace_key(operator, at):
    old, new = operator.key, operator.new_key()
    operator.change(at, new)
    signed = [x for x in at.gossip.replica.catalog.values() if signer_of(x) == old.public]
    operator.commit(at, *(sign_anew(x, new, operator.operators.overlay) for x in signed))
    operator.key = new
    operator.world.until(operator.world.converged, 10)
    operator.change(at, old)
    return old


def test_a_node_that_was_away_follows_many_replacements_of_the_key():
    world, operator, (first, second, away) = locked(3)
    away.running = False
    world.until(world.converged, 20)
    for _ in range((MAX_CHANGES - 1) // 2):
        replace_key(operator, first)
    newcomer = operator.start_invited(operator.invite("new"))
    operator.commit(first, operator.sign("service/s", b"s"))
    world.until(world.converged, 10)
    first.running = second.running = False
    away = operator.restart(away, seeds=[newcomer.address])
    world.until(world.converged, 30)
    assert payload(away, "service/s") == b"s"


def test_what_a_removed_key_signed_in_a_partition_does_not_last():
    world, operator, (first, _, cut_off) = locked(3)
    stolen, before = operator.key, operator.operators
    new = operator.new_key()
    operator.change(first, new)
    world.until(world.converged, 5)
    world.cut({"n2"}, {"n0", "n1"})
    operator.commit(cut_off, operator.sign("service/evil", b"x"))
    rogue = operator.start_invited(operator.invite("rogue"), seeds=[cut_off.address])
    operator.commit(cut_off, operator.operators.changed(operator.new_key().public, stolen).entry)
    world.cut({"rogue"}, {"n0", "n1"})
    world.until(lambda: "rogue" in present(cut_off), 5)
    signed = [x for x in first.gossip.replica.catalog.values() if signer_of(x) == stolen.public]
    operator.commit(first, *(sign_anew(x, new, before.overlay) for x in signed))
    operator.change(first, stolen, new)
    world.run(20)
    world.cuts.clear()
    world.until(lambda: not rogue.running and world.converged(), 4 * VOID_KEPT_S + REFUSED_FOR_S)
    for machine in world.running():
        catalog = machine.gossip.replica.catalog
        assert catalog[OPERATORS] == operator.operators.entry
        assert not {"service/evil", MEMBER + "rogue"} & catalog.keys()


def test_a_write_that_a_removal_voids_gives_way_to_the_one_before_it():
    world, operator, (first, second, _) = locked(3)
    operator.commit(first, operator.sign("service/s", b"before"))
    world.until(world.converged, 5)
    old, change = operator.key, operator.change

    def write_just_before(at, key):
        if key is old:
            assert second.gossip.credentials.catalog.put(operator.sign("service/s", b"late", old))
        change(at, key)

    operator.change, seen = write_just_before, set()
    world.on_change = lambda machine, item: seen.add(payload(second, "service/s"))
    replace_key(operator, first)
    world.run(VOID_KEPT_S + 2)
    assert payload(second, "service/s") == b"before" and seen == {b"before", b"late"}


def test_removals_on_both_sides_of_a_partition_are_reported_and_can_be_mended():
    world, operator, (first, second) = locked(2)
    a, b = operator.new_key(), operator.new_key()
    for key in a, b:
        operator.change(first, key)
    world.until(world.converged, 5)
    world.cut({"n0"}, {"n1"})
    operator.commit(second, operator.operators.changed(b.public, operator.key).entry)
    operator.change(first, a)
    world.run(1)
    world.cuts.clear()
    catalogs = [machine.gossip.credentials.catalog for machine in (first, second)]
    world.until(lambda: any(catalog.forked for catalog in catalogs), 10)
    operator.change(first, b)
    world.until(world.converged, 10)
    assert [(x.forked, x.operators.keys) for x in catalogs] == [(False, [operator.key.public])] * 2


def test_restarts_leave_no_keys_behind():
    world, operator, (first, second) = locked(2)
    for _ in range(12):
        second = operator.restart(second)
        world.until(world.converged, 10)
    world.run(2 * RETIRE_AFTER_S + 1)
    assert list(first.gossip.keychain._pairs) == [second.gossip.keychain.session]
