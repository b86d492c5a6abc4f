from random import Random

import pytest

from overlane_protocol.envelope import REPLAY_WINDOW, Purpose, RejectedError, ReplayWindow, Sealer
from overlane_protocol.keyring import Key, Keyring

OLD, NEW = Key(b"o" * 32), Key(b"n" * 32)


def sealer(session, *keys, purpose=Purpose.GOSSIP):
    return Sealer(Keyring(keys[0], keys[1:]), session * 8, purpose)


def reason(receiver, data):
    with pytest.raises(RejectedError) as caught:
        receiver.open(data)
    return caught.value.reason


def test_the_body_is_hidden_and_every_byte_is_authenticated():
    sealed = sealer(b"a", OLD).seal(b"b" * 8, b"a secret")
    receiver = sealer(b"b", OLD)
    assert b"secret" not in sealed
    for i in range(len(sealed)):
        assert reason(receiver, sealed[:i] + bytes([sealed[i] ^ 1]) + sealed[i + 1 :])
    assert receiver.open(sealed) == (b"a" * 8, True, b"a secret", OLD)


def test_each_envelope_opens_once_in_any_order():
    sender, receiver = sealer(b"a", OLD), sealer(b"b", OLD)
    too_old, *sealed = (sender.seal(b"b" * 8, b"") for _ in range(REPLAY_WINDOW + 1))
    for data in (sealed[-1], sealed[0], sealed[5]):
        receiver.open(data)
        assert reason(receiver, data) == "replayed"
    assert reason(receiver, too_old) == "replayed"


def test_an_envelope_serves_one_run_and_one_purpose():
    sealed = sealer(b"a", OLD).seal(b"b" * 8, b"")
    assert not sealer(b"c", OLD).open(sealed).for_me
    assert reason(sealer(b"b", OLD, purpose=Purpose.CHANNEL), sealed) == "malformed"


def test_any_key_in_the_ring_opens():
    sealed = sealer(b"a", NEW).seal(b"b" * 8, b"x")
    assert reason(sealer(b"b", OLD), sealed) == "unknown_key"
    assert sealer(b"b", OLD, NEW).open(sealed).body == b"x"


@pytest.mark.parametrize("seed", range(20))
def test_the_window_accepts_what_a_set_of_counters_would(seed):
    random = Random(seed)
    window, seen = ReplayWindow(used := random.choice([0, 5, 3 * REPLAY_WINDOW])), set()
    steps = (
        1,
        1,
        1,
        2,
        0,
        -1,
        -2,
        -9,
        9,
        *(x * REPLAY_WINDOW + y for x in (1, -1) for y in (-1, 0, 1)),
    )
    for _ in range(2000):
        counter = window.highest + random.choice(steps)
        fresh = counter > max(used, window.highest - REPLAY_WINDOW) and counter not in seen
        assert (window.has(counter), window.accept(counter)) == (not fresh, fresh)
        seen.add(counter)
