from overlane.lanes.closed_streams import MAX_STREAMS, PRUNE_AFTER, ClosedStreams


def test_a_closed_stream_is_remembered_only_while_its_reservation_lasts():
    closed = ClosedStreams({"lasting"})
    closed.add(0, "lasting")
    for id in range(1, 5000):
        closed.add(id, f"ended {id}")
    assert 0 in closed
    assert sum(id in closed for id in range(5000)) <= 2 * PRUNE_AFTER


def test_a_lasting_lane_leaves_its_latest_streams_and_no_more():
    closed, ids = ClosedStreams({"lasting"}), range(3 * MAX_STREAMS)
    for id in ids:
        closed.add(id, "lasting")
    assert all(id in closed for id in ids[-MAX_STREAMS:])
    assert not any(id in closed for id in ids[:MAX_STREAMS])
