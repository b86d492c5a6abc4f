import pytest

from overlane.model.catalog import Lease
from overlane.planner.actions import (
    action,
    confirmed,
    depends_on,
    in_order,
    in_steps,
    shrink_target,
    subject_of,
)


def resize(peer, from_mbps, to_mbps):
    return action("resize-lease", "", "", between=["a", peer], from_mbps=from_mbps, to_mbps=to_mbps)


WAKE, STANDBY = action("wake", "", "", node="c"), action("standby", "", "", node="b")
GROW, SHRINK = resize("c", 0, 9), resize("b", 9, 0)
REWARD = action("set-reward", "", "", service="s", factor=2)
START = action("prestart", "", "", service="s", node="c")
STEER = action("steer", "", "", ingress="d", service="s", paths=[["d", "c", "a"], ["d", "e"]])
MOVE = action("move-lane", "", "", lane="1", service="s", to="c")
ORDERED = [WAKE, GROW, REWARD, START, STEER, MOVE, STANDBY, SHRINK]


def test_capacity_is_made_before_any_is_given_up():
    assert in_order(reversed(ORDERED)) == ORDERED
    assert in_steps([SHRINK, GROW, SHRINK]) == [[GROW], [SHRINK, SHRINK]]


def test_what_a_failure_holds_back():
    def held_by(failed):
        return [each for each in ORDERED if depends_on(each, failed)]

    assert held_by(WAKE) == held_by(GROW) == [STEER, STANDBY, SHRINK]
    elsewhere = WAKE | {"node": "x"}, resize("e", 0, 1)
    assert [held_by(each) for each in (*elsewhere, STEER)] == [[STANDBY, SHRINK]] * 3
    assert not any(map(held_by, (REWARD, START, MOVE, STANDBY, SHRINK)))


@pytest.mark.parametrize(
    ("step", "used", "target"),
    [(5, 0, 2), (5, 2, 2), (5, 2.1, 5), (5, 10, 10), (5, 16, 18), (5, 30, 18), (0.1, 2.3, 2.3)],
)
def test_a_shrink_covers_what_is_in_use(step, used, target):
    lease = Lease(between=("a", "b"), capacity_mbps=18, step_mbps=step)
    assert shrink_target(resize("b", 18, 2), lease, used) == target


def test_unattended_only_what_studies_propose_waits_for_a_second_one():
    assert confirmed(ORDERED, []) == [WAKE, GROW, STEER, STANDBY, SHRINK]
    assert confirmed(ORDERED, [REWARD, START, MOVE]) == ORDERED
    assert confirmed([REWARD], [REWARD | {"status": "done"}]) == []


def test_unattended_only_a_lane_that_outlasts_a_period_is_moved():
    new = MOVE | {"lane": "2"}
    assert confirmed([START, MOVE, new], [START, MOVE]) == [START, MOVE]
    assert confirmed([START, new], [START, MOVE]) == []


def test_a_steer_is_shown_with_its_paths():
    assert subject_of(STEER) == "s at d: d > c > a, then d > e"
    assert subject_of(STEER | {"paths": []}) == "s at d: no preference"
