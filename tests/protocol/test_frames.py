from hypothesis import given, settings
from hypothesis import strategies as st

from overlane_protocol.frames import FrameReader, Kind, frame_header


@settings(deadline=None)
@given(st.lists(st.tuples(st.sampled_from(Kind), st.binary(max_size=60))), st.integers(1, 50))
def test_frames_survive_any_chunking(frames, chunk):
    wire = b"".join(frame_header(k, id, 0, len(b)) + b for id, (k, b) in enumerate(frames))
    reader, got = FrameReader(), {}
    for start in range(0, len(wire), chunk):
        for frame in reader.feed(memoryview(wire[start : start + chunk])):
            _, before = got.get(frame.id, (None, b""))
            assert frame.offset == len(before)
            got[frame.id] = frame.kind, before + frame.body
    assert list(got.values()) == frames
