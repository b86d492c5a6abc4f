import pytest

from overlane.model.catalog import Service
from overlane.model.versions import Versions, needs_new_backend
from overlane.policy.rollouts import Host, further_canaries, has_passed, history_of
from overlane.policy.selection import rendezvous_rank

A, B, C = sorted("abc", key=lambda node: rendezvous_rank("s", node))


def version(number, **terms):
    return Service(**{"name": "s", "run": {"command": [f"v{number}"]}} | terms)


def written(new, old, outcome="pending", *, broken=False, try_now=False):
    """`old` is a service with no history, or the result of an earlier call."""
    versions = old if isinstance(old, Versions) else None
    old = versions.declared if versions else old
    history = history_of(new, old, versions, broken=broken, try_now=try_now)
    return history and Versions(new, history, 1, outcome if history.canary else "passed")


@pytest.mark.parametrize("outcome", ["pending", "failed"])
def test_the_last_good_version_outlasts_any_that_have_not_passed(outcome):
    third = written(version(3), written(version(2), version(1), outcome), broken=True)
    assert third.in_force == third.before == version(1)
    restored = written(version(1), third)
    assert (restored.outcome, restored.before) == ("passed", None)


def test_a_version_that_has_passed_is_the_last_good_one():
    second = written(version(2), version(1), "passed")
    assert (second.in_force, second.before) == (version(2), version(1))
    assert written(version(2), second).before == version(1)
    assert written(version(3), second, broken=True).in_force == version(2)


@pytest.mark.parametrize(
    "terms",
    [
        {"max_rtt_ms": 9, "listen": 9000, "min_instances": 2},
        {"instance": {"max_rooms": 1}},
        {"lane": {"cpu": 1}},
        {"requires": {"gpu": "yes"}},
        {"protocol": "udp"},
    ],
)
def test_some_changes_need_no_canary(terms):
    changed = written(version(1, **terms), version(1))
    assert (changed.in_force, changed.before) == (version(1, **terms), version(1))


def test_only_what_a_server_is_started_with_waits_for_the_canary():
    held = {"instance": {"cpu": 2}, "lane": {"cpu": 1}, "requires": {"a": "b"}}
    changed = written(version(2, max_rtt_ms=9, **held), version(1, instance={"cpu": 1}))
    assert changed.in_force == version(1, max_rtt_ms=9, instance={"cpu": 1})
    assert changed.in_force.instance_need.cpu == 1


def test_a_container_is_replaced_for_the_limits_of_its_lanes():
    old = version(1, run={"image": "x", "port": 1})
    assert needs_new_backend(old, version(1, run=old.run, lane={"cpu": 1}))
    assert not needs_new_backend(old, version(1, run=old.run, lane={"reply_mbps": 1}))


def test_a_canary_waits_for_a_lane_only_if_one_could_reach_it():
    assert not written(version(2), version(1)).history.eager
    secret = {"command": ["v1"], "secrets": {"A": "a"}}
    for terms in {"run": secret}, {"requires": {"a": "b"}}, {"instance": {"max_rooms": 1}}:
        assert written(version(2), version(1, **terms)).history.eager


def test_a_broken_version_is_not_kept_in_force():
    assert written(version(2), version(1), broken=True).in_force == version(2)
    failed = written(version(2, protocol="udp"), version(1), "failed", try_now=True)
    mended = written(version(3, protocol="udp"), failed, broken=True)
    assert (mended.in_force, mended.before) == (version(3, protocol="udp"), version(1))


def test_endpoints_keep_their_old_addresses_but_not_their_old_nodes():
    old, new = (
        version(0, run={"endpoints": x}) for x in ({A: "a:1", B: "b:1"}, {A: "a:2", C: "c:2"})
    )
    assert written(new, old).in_force.run.endpoints == {A: "a:1", C: "c:2"}
    assert written(new, old, "failed").in_force == old
    assert written(version(0, run={"endpoints": {A: "a:1"}}), old).outcome == "passed"


@pytest.mark.parametrize(
    ("canary", "counts", "further"),
    [
        (1, [(1, 0), (1, 0), (1, 0)], [1, 0, 0]),
        (1, [(1, 0), (1, 0), (1, 1)], [0, 0, 0]),
        (1, [(0, 0), (3, 0), (1, 0)], [0, 1, 0]),
        (4, [(2, 1), (1, 0), (5, 0)], [1, 1, 1]),
        (9, [(1, 0), (1, 0), (1, 0)], [1, 1, 1]),
    ],
)
def test_canaries_are_counted_in_instances_and_chosen_by_rank(canary, counts, further):
    hosts = [Host(name, *each, 0) for name, each in zip((A, B, C), counts, strict=True)][::-1]
    service = version(1, rollout={"canary": canary})
    assert [further_canaries(service, hosts, node) for node in (A, B, C)] == further


def test_a_version_passes_when_every_canary_that_there_can_be_has_settled():
    service, settled = version(1, rollout={"canary": 2}), Host(A, 1, 1, 1)
    assert not has_passed(service, [])
    assert has_passed(service, [settled])
    assert not has_passed(service, [settled, Host(B, 1, 1, 0)])
    assert has_passed(service, [settled, Host(B, 9, 1, 1)])
