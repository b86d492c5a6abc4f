import gc

from overlane_protocol.envelope import REPLAY_WINDOW, RETIRE_AFTER_S, ReplayWindow
from tests.protocol.test_envelope import OLD, reason, sealer

ME = b"b" * 8


def windows():
    gc.collect()
    return sum(type(each) is ReplayWindow for each in gc.get_objects())


def test_silent_sessions_are_retired_and_one_that_speaks_keeps_its_window():
    before = windows()
    receiver, steady = sealer(b"b", OLD), sealer(b"\xff", OLD)
    overtaken = steady.seal(ME, b"late")
    for restart in range(50):
        receiver.open(steady.seal(ME, b""))
        receiver.open(sealer(bytes([restart]), OLD).seal(ME, b""))
        receiver.retire_silent(restart * RETIRE_AFTER_S)
    assert windows() - before == 2
    assert receiver.open(overtaken).body == b"late"


def test_a_retired_session_cannot_be_replayed_and_may_speak_again():
    for count in (1, 3, REPLAY_WINDOW + 5):
        sender, receiver = sealer(b"a", OLD), sealer(b"b", OLD)
        recorded = [sender.seal(ME, b"") for _ in range(count)]
        for data in recorded:
            receiver.open(data)
        for turn in range(3):
            receiver.retire_silent(turn * RETIRE_AFTER_S)
        assert {reason(receiver, data) for data in recorded} == {"replayed"}
        first, second = sender.seal(ME, b"1"), sender.seal(ME, b"2")
        assert [receiver.open(data).body for data in (second, first)] == [b"2", b"1"]
        assert {reason(receiver, data) for data in (*recorded, first, second)} == {"replayed"}
