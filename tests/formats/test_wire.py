"""Bytes as each revision sent them. Never remake a fixture: older agents still send these."""

import json
from itertools import count
from pathlib import Path

from overlane.model.base import from_peer
from overlane.model.records import Profile, Usage
from overlane_protocol import codec
from overlane_protocol import messages as m
from overlane_protocol.bundles import PathCipher, read_bundle
from overlane_protocol.calls.lanes import ReservationRequest
from overlane_protocol.envelope import Purpose, Sealer
from overlane_protocol.frames import (
    UNKNOWN_LENGTH,
    FrameReader,
    Intent,
    Kind,
    Undelivered,
    decode_header,
    decode_hello,
)
from overlane_protocol.keyring import Key, Keyring
from overlane_protocol.link import decode_links
from overlane_protocol.probes import (
    PATH_HEADER_BYTES,
    LinkProbe,
    PathHeader,
    PathPayload,
    PathProbe,
    ProbeFlag,
)
from overlane_protocol.reach import Exposure, Way, decode_reach
from overlane_protocol.recovery import DatagramCounts
from overlane_protocol.tunnel import TunnelReader
from overlane_protocol.udp_fragments import DatagramReassembler, read_fragment_header

KEYRING, SENDER, RECIPIENT = Keyring(Key(bytes(32))), b"a sender", b"receiver"
PATH = "paris", "london", "tokyo"
MESSAGES = [
    m.Ping(1, 2),
    m.Ack(1, 5000, 1_800_000_000_000),
    m.PingRequest("tokyo"),
    m.IndirectAck("tokyo", b"12345678", 9),
    m.Suspect("tokyo", 3, "paris"),
    m.Member("paris", SENDER, 1, 2, m.Status.SUSPECT, "[::1]:7600"),
    m.Record("paris", SENDER, "usage", 4, b"\x80"),
    m.Entry("service/gone", 1_800_000_000_000, "paris", None),
    m.Forward(("tokyo",), 3, b"\x92\x03\xa1x"),
    m.BucketHashes(b"hashes"),
    m.BucketFingerprints(63, b"1234", True),
    m.Fragment(b"87654321", 0, 2, b"half"),
]


def recorded(name, revision=1):
    path = Path(__file__).parent / str(revision) / "wire.json"
    return bytes.fromhex(json.loads(path.read_text())[name])


def opened(name, purpose, revision=1):
    sender, for_me, body, _ = Sealer(KEYRING, RECIPIENT, purpose).open(recorded(name, revision))
    assert (sender, for_me) == (SENDER, True)
    return body


def test_gossip():
    name, messages = codec.split_body(opened("gossip", Purpose.GOSSIP))
    decoded = [codec.decode(fields) for fields in messages]
    assert (name, decoded) == ("paris", MESSAGES)
    assert list(map(type, decoded)) == list(map(type, MESSAGES))


def test_channels_and_flows():
    assert decode_header(opened("channel_header", Purpose.CHANNEL)) == (PATH, "", 0)
    frames = list(FrameReader().feed(memoryview(recorded("frames"))))
    assert (
        " ".join(Kind(frame.kind).name for frame in frames)
        == "CALL REPLY FAULT KEEPALIVE OPEN DATA ACK END RESET"
    )
    assert {(frame.id, frame.offset, bytes(frame.body)) for frame in frames} == {(1, 2, b"hi")}
    body = opened("flow", Purpose.FLOW)
    assert read_fragment_header(body)[:3] == (True, b"reserved", 7)
    assert DatagramReassembler().join(read_fragment_header(body), body) == b"hello"


def test_records_and_reservation_requests_keep_every_field():
    assert decode_links(recorded("links")) == {"london": (8.5, 0.01), "tokyo": None}
    for name, model in (("profile", Profile), ("usage", Usage), ("claim", ReservationRequest)):
        fields = codec.unpack(recorded(name))
        assert from_peer(model, fields).model_dump(exclude_unset=True) == fields


def test_channels_and_records_of_revision_2():
    assert decode_header(opened("channel_header", Purpose.CHANNEL, 2)) == (PATH, "voice", 9)
    frames = FrameReader().feed(memoryview(recorded("frames", 2)))
    assert " ".join(Kind(frame.kind).name for frame in frames) == "MOVE BLOCKED PING PONG"
    assert from_peer(Profile, codec.unpack(recorded("profile", 2))).revision == 2
    request = from_peer(ReservationRequest, codec.unpack(recorded("claim", 2)))
    assert (request.backup_for, request.key) == ("00" * 8, bytes(range(32)))


def test_bundles_of_revision_2():
    body = opened("bundle", Purpose.PATH, 2)
    assert PathHeader.unpack(body) == (PathPayload.BUNDLE, True, b"reserved")
    frames = read_bundle(PathCipher(bytes(range(32)), count()).open(True, body[PATH_HEADER_BYTES:]))
    data, datagram, ping, pong, stalled = frames
    assert data == (Kind.DATA, 1, 2, b"hi")
    assert datagram.kind == Kind.DATAGRAM
    assert (
        DatagramReassembler().join(read_fragment_header(datagram.body), datagram.body) == b"hello"
    )
    assert (ping, stalled) == ((Kind.FLOW_PING, 1, 2, b""), (Kind.STALLED, 1, 2, b""))
    assert (pong.kind, DatagramCounts.unpack(pong.body)) == (Kind.FLOW_PONG, (5, 3, 4))


def test_probes_of_revision_2():
    body = opened("path_probe", Purpose.PATH, 2)
    assert PathHeader.unpack(body) == (PathPayload.PROBE, False, b"reserved")
    assert PathProbe.unpack(body[PATH_HEADER_BYTES:]) == (
        1,
        2,
        3,
        ProbeFlag.IN_USE | ProbeFlag.CONGESTED,
    )
    flags = ProbeFlag.LOSSY | ProbeFlag.DELAYED | ProbeFlag.CAUSES_QUEUE
    assert LinkProbe.unpack(opened("link_probe", Purpose.LINK, 2)) == (1, 1, 2, 3, 4, 5, 6, flags)


def test_frames_of_revision_3():
    assert list(FrameReader().feed(memoryview(recorded("frames", 3)))) == [
        (Kind.URGENT, 1, 2, b""),
        (Kind.RESET, 1, 3, b""),
        (Kind.RESET, 1, 0, Undelivered.REFUSED.value),
        (Kind.RESET, 1, 0, Undelivered.NOT_YET.value),
        (Kind.RESET, 1, UNKNOWN_LENGTH, b""),
    ]


def test_gossip_of_revision_4():
    _, messages = codec.split_body(opened("gossip", Purpose.GOSSIP, 4))
    expected = [
        m.Ack(1, 2, 3, "203.0.113.4:7600"),
        m.PunchRequest("tokyo"),
        m.DialRequest(5, 0),
        m.DialAnswer(5, 40_000),
    ]
    assert [(type(x), x) for x in map(codec.decode, messages)] == [(type(x), x) for x in expected]
    reach = decode_reach(recorded("reach", 4))
    assert reach[:3] == ("192.168.1.2:7600", Exposure.SYMMETRIC_NAT, ("london", "oslo"))
    assert reach.ways == {x: Way[x] for x in ("LAN", "DIAL_BACK", "PUNCHED", "TUNNEL", "UDP_ONLY")}


def test_hellos_and_tunnels_of_revision_4():
    for intent in Intent.TUNNEL, Intent.CHECK, Intent.DIAL_BACK:
        hello = decode_hello(opened(f"hello_{intent.name.lower()}", Purpose.HELLO, 4))
        assert hello == (intent, "paris", 5, "[::1]:7600")
    assert list(TunnelReader().feed(recorded("tunnel", 4), 0)) == [recorded("gossip", 4)] * 2
