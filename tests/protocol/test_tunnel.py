"""What a tunnel drops, at each end."""

from overlane_protocol.envelope import Purpose
from overlane_protocol.tunnel import MAX_LANE_BYTES, TunnelQueue, TunnelReader


def datagram(purpose, number=0):
    return bytes([1, purpose, number]).ljust(1000)


def sent(data, now):
    (queue := TunnelQueue()).put(data, now)
    return queue.take(1, now)


def test_datagrams_come_out_whole_however_the_bytes_are_cut():
    datagrams = [datagram(Purpose.FLOW, number) for number in range(5)]
    stream, reader = b"".join(sent(x, 0) for x in datagrams), TunnelReader()
    pieces = (stream[at : at + 7] for at in range(0, len(stream), 7))
    assert [x for piece in pieces for x in reader.feed(piece, 0)] == datagrams


def test_a_blocked_sender_keeps_gossip_and_the_latest_of_a_lane_and_sends_gossip_first():
    queue = TunnelQueue()
    queue.put(datagram(Purpose.FLOW, 1), 0)
    queue.put(datagram(Purpose.GOSSIP, 2), 0)
    queue.put(datagram(Purpose.FLOW, 3), 0.99)
    assert [x[2] for x in TunnelReader().feed(queue.take(10_000, 1), 1)] == [2, 3]
    assert queue.dropped == 1


def test_a_burst_is_held_up_to_a_limit():
    queue = TunnelQueue()
    for _ in range(5000):
        queue.put(datagram(Purpose.FLOW), 0)
    assert 0.99 * MAX_LANE_BYTES < len(queue.take(10**9, 0)) <= MAX_LANE_BYTES


def test_the_receiver_drops_what_tcp_held_up_whatever_the_clocks_say():
    reader, offset_s = TunnelReader(), 2**32 / 1000 - 0.5  # the sender's clock wraps meanwhile

    def arrives(purpose, sent_at, now):
        return bool(list(reader.feed(sent(datagram(purpose), sent_at + offset_s), now)))

    assert arrives(Purpose.FLOW, 0, 0.1)
    assert not arrives(Purpose.FLOW, 0.2, 1.2) and arrives(Purpose.GOSSIP, 0.2, 1.2)
    assert arrives(Purpose.FLOW, 1.0, 1.2) and reader.dropped == 1
