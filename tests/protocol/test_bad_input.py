import msgpack
import pytest

from overlane_protocol.envelope import VERSION
from tests.protocol.fuzzing import fuzz_channels, fuzz_gossip, fuzz_trust
from tests.simulation.world import World


@pytest.mark.parametrize("seed", range(3))
def test_fuzzed_datagrams_crash_nothing(seed):
    assert {"forged", "malformed", "bad_value"} <= fuzz_gossip(seed, 2000).keys()


@pytest.mark.parametrize("seed", range(2))
def test_fuzzed_introductions_certificates_and_invites_crash_nothing(seed):
    assert {"bad_signature", "bad_value", "unauthorised"} <= fuzz_trust(seed, 2000).keys()


def test_fuzzed_headers_frames_and_fragments_crash_nothing():
    assert 0 < fuzz_channels(0, 10_000) < 10_000


def test_what_a_newer_version_adds_is_ignored():
    world = World(0)
    receiver, sender = (machine.gossip for machine in world.form(2))
    body = msgpack.packb(["n1", [99, "new"], [8, "service/s", 1, "n1", b"x", b"", "appended"]])
    sealed = sender.sealer.seal(receiver.sealer.session, body)
    for data in (bytes([VERSION + 1]) + sealed[1:], sealed, sealed):
        receiver.receive(data, "127.0.0.2:1", world.now, 0)
    assert receiver.replica.catalog["service/s"].payload == b"x"
    assert receiver.rejected == {"version": 1, "unknown_message": 1, "replayed": 1}
