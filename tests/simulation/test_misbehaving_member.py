"""A certified member sends whatever its own keys let it make. Nobody must believe it."""

import pytest

from overlane_protocol import codec
from overlane_protocol import messages as m
from overlane_protocol.envelope import Purpose, Sealer
from overlane_protocol.serials import make_marker
from overlane_protocol.trust.certificates import MEMBER, Certificate, sign_entry
from overlane_protocol.trust.operators import Operators
from overlane_protocol.trust.signed_catalog import MAX_AHEAD_MS
from tests.simulation.test_lock import locked, payload, present
from tests.simulation.world import KEYRING


class Scene:
    """`thief` is an edge, and the others are servers."""

    def __init__(self):
        self.world, self.operator, (self.target, self.victim, self.thief) = locked(3, n2="edge")
        self.overlay, self.key = self.operator.operators.overlay, self.thief.gossip.credentials.key
        self.old, self.service = (self.operator.sign("service/s", x) for x in (b"old", b"new"))
        self.operator.commit(self.target, self.service, self.operator.sign("lease/n0/n1", b"l"))
        self.world.until(self.world.converged, 5)

    def send(self, *messages, name="n2", sealer=None, to=None):
        """Returns what the target has rejected, and makes sure that it has changed nothing."""
        to, sealer = to or self.target, sealer or self.thief.gossip.sealer
        body = codec.join_body(name, [codec.encode(message) for message in messages])
        before, rejected = to.gossip.replica.digest.summary, to.gossip.rejected.copy()
        data = sealer.seal(to.gossip.keychain.session, body)
        to.gossip.receive(data, self.thief.address, self.world.now, self.world.wall_ms(to))
        assert to.gossip.replica.digest.summary == before
        rejected = set(to.gossip.rejected - rejected)
        self.world.flush(to)
        return rejected

    def entry(self, key, value, by=None, ahead_ms=1000):
        by, stamp_ms = by or self.thief, int(self.world.wall_ms(self.thief)) + ahead_ms
        entry = m.Entry(key, stamp_ms, by.name, value)
        return sign_entry(entry, by.gossip.credentials.key, self.overlay)


@pytest.fixture
def scene():
    return Scene()


def test_it_cannot_pose_as_another(scene):
    real, sign = scene.victim.gossip.replica.me, scene.thief.gossip.credentials.sign_member
    moved = real._replace(incarnation=9, address=scene.thief.address)
    for forged in moved, sign(moved), real._replace(status=m.Status.LEFT):
        assert scene.send(forged) == {"bad_signature"}
    assert scene.send(moved._replace(proof=b"")) == set()
    assert scene.send(m.Ping(1, 0), name="n1") == {"unauthorised"}
    own = scene.thief.gossip.replica.me
    assert scene.send(sign(own._replace(session=real.session, generation=5))) == {"bad_value"}
    with_cluster_key = Sealer(KEYRING, real.session, Purpose.GOSSIP)
    scene.send(moved._replace(proof=b""), name="n1", sealer=with_cluster_key)
    request = m.Forward(("n1",), 1, codec.encode(m.DialRequest(1, 80)))
    assert scene.send(request) == {"unauthorised"}


def test_it_cannot_write_anothers_record_even_through_that_one(scene):
    real = scene.victim.gossip.replica.records["n1"]["reach"]
    forged = real._replace(section="profile", counter=99, payload=b"\x80")
    for record in forged, scene.thief.gossip.credentials.sign_record(forged):
        assert scene.send(record) == {"bad_signature"}
        scene.send(m.Forward(("n0",), 1, codec.encode(record)), to=scene.victim)
    scene.world.run(1)
    assert "profile" not in scene.target.gossip.replica.records["n1"]


def test_even_its_own_record_needs_a_signature(scene):
    """Or the target would offer it for ever to members that refuse it."""
    real = scene.thief.gossip.replica.records["n2"]["reach"]
    for record in real._replace(counter=99), real._replace(section="other"):
        assert scene.send(record) == {"bad_signature"}


def test_its_word_kills_nobody(scene):
    real = scene.victim.gossip.replica.me
    for _ in range(10):
        dead = scene.target.gossip.replica.members["n1"]._replace(status=m.Status.DEAD)
        scene.thief.gossip.traversal.send("n0", dead)
        scene.world.run(1)
    assert scene.world.deaths == []
    restarted = scene.operator.restart(scene.victim)
    for _ in range(100):
        claim = m.IndirectAck("n1", real.session, 10**9)
        peer = restarted.gossip.replica.me.peer
        scene.thief.gossip._send_queue.send(peer, real, claim, m.Refusal("go away", False))
        scene.world.run(0.05)
    assert restarted.running and present(scene.target)["n1"] == peer.session


def test_it_cannot_answer_anothers_ping(scene):
    pinger = scene.target.gossip.pinger
    scene.world.until(lambda: any(x.name == "n1" for x in pinger._waiting.values()), 10)
    waiting = {number: sent for number, sent in pinger._waiting.items() if sent.name == "n1"}
    scene.send(*(m.Ack(number, 0, 0) for number in waiting))
    assert waiting.items() <= pinger._waiting.items()


def test_it_cannot_change_the_catalog(scene):
    better = codec.pack(Certificate(scene.key.public, "server", True))
    for key, value in [
        ("service/s", b"evil"),
        ("service/s", None),
        ("service/new", b"evil"),
        ("lease/n0/n1", None),
        ("node/n1", b"drained"),
        ("plan/node/n1", b"standby"),
        (MEMBER + "n2", better),
        (MEMBER + "n1", None),
        ("lock/complete", None),
    ]:
        entry = scene.entry(key, value)
        assert scene.send(entry) == scene.send(entry._replace(proof=b"")) == {"unauthorised"}
    later = scene.service._replace(stamp_ms=scene.service.stamp_ms + 1)
    for altered in later, later._replace(payload=b"evil"), later._replace(key="service/t"):
        assert scene.send(altered) == {"bad_signature"}
    assert scene.send(scene.service._replace(proof=scene.service.proof + b"x")) == {"bad_value"}
    assert scene.send(make_marker("retired/00", 2**61, 2**4000 - 1)) == {"unauthorised"}
    assert scene.send(scene.entry("node/n2", b"x", ahead_ms=2 * MAX_AHEAD_MS)) == {"bad_value"}


def test_a_server_can_plan_only_for_what_exists(scene):
    for key in "service/s", "lease/n0/n1", "plan/service/s", "plan/lease/a/b", "plan/node/nobody":
        scene.send(scene.entry(key, b"x", by=scene.victim))
    scene.send(scene.entry("plan/lease/n0/n1", bytes(1000), by=scene.victim))
    allowed = scene.entry("plan/lease/n0/n1", b"x", by=scene.victim)
    scene.operator.commit(scene.victim, allowed)
    scene.world.until(lambda: payload(scene.target, allowed.key), 2)


def test_it_cannot_bring_back_an_older_version_or_a_deleted_service(scene):
    scene.send(scene.old)
    scene.operator.commit(scene.target, scene.operator.sign("service/s", None))
    scene.send(scene.old, scene.service)
    scene.target = scene.operator.restart(scene.target)
    scene.world.until(scene.world.converged, 10)
    scene.send(scene.old, scene.service)
    assert payload(scene.target, "service/s") is None


def test_it_cannot_become_an_operator_or_use_another_overlays_signatures(scene):
    own = Operators.first(scene.key, b"salt").changed(scene.operator.key.public, scene.key)
    assert scene.send(own.entry) == {"unauthorised"}
    scene.send(m.LockNotice(own.entry, None))
    elsewhere = Operators.first(scene.operator.key, b"staging").overlay
    entry = sign_entry(m.Entry("service/t", 1, "op", b"x"), scene.operator.key, elsewhere)
    assert scene.send(entry) == {"bad_signature"}


def test_a_removed_operators_key_cannot_branch_off_from_before_its_removal(scene):
    operator, stolen, before = scene.operator, scene.operator.key, scene.operator.operators
    operator.change(scene.target, new := operator.new_key())
    operator.change(scene.target, stolen, new)
    spare = operator.new_key()
    branch = before.changed(scene.key.public, stolen).changed(spare.public, stolen)
    branch = branch.changed(stolen.public, scene.key).changed(spare.public, scene.key)
    assert branch.rank > operator.operators.rank
    assert scene.send(branch.entry) == {"unauthorised"}
    assert scene.send(operator.sign("service/t", b"x", stolen)) == {"unauthorised"}


def test_it_cannot_put_a_part_into_anothers_large_message(scene):
    first, *rest = codec.fragments(codec.encode(scene.operator.sign("service/t", bytes(3000))))
    scene.send(first._replace(data=b"x" * len(first.data)))
    assert scene.send(*rest, name="n1", sealer=scene.victim.gossip.sealer) == {"bad_value"}
