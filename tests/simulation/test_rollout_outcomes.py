"""What the members of a locked overlay may say of a rollout. The scene's thief is an edge."""

import pytest

from overlane_protocol.messages import Entry
from overlane_protocol.trust.certificates import sign_entry
from tests.simulation.test_misbehaving_member import Scene


@pytest.fixture
def scene():
    return Scene()


def outcome(scene, by, key="passed/s", payload=b"", later_ms=0):
    entry = Entry(key, scene.service.stamp_ms + later_ms, by.name, payload)
    return sign_entry(entry, by.gossip.credentials.key, scene.overlay)


def test_only_a_server_writes_one_and_only_about_a_write_that_exists(scene):
    assert scene.send(outcome(scene, scene.thief)) == {"unauthorised"}
    for change in {"later_ms": 1}, {"key": "passed/other"}, {"payload": bytes(257)}:
        scene.send(outcome(scene, scene.victim, **change))
    assert not [key for key in scene.target.gossip.replica.catalog if key.startswith("passed/")]


def test_no_member_undoes_a_pass(scene):
    scene.operator.commit(scene.target, passed := outcome(scene, scene.target))
    scene.world.until(scene.world.converged, 5)
    assert scene.send(outcome(scene, scene.victim, payload=None)) == {"unauthorised"}
    for later_ms in -1, 1:
        scene.send(outcome(scene, scene.victim, later_ms=later_ms))
    assert scene.target.gossip.replica.catalog["passed/s"] == passed
