"""What revision 6 adds to streams, flows and `listen` ports. Every later release must read it."""

import json
from pathlib import Path

from overlane.model.base import from_peer
from overlane.model.ports import ListenClaim
from overlane_protocol import codec
from overlane_protocol.bundles import read_bundle
from overlane_protocol.frames import FrameReader, Kind, Opening

RESERVATION = "0123456789abcdef"


def recorded(name):
    return bytes.fromhex(json.loads((Path(__file__).parent / "6/streams.json").read_text())[name])


def test_an_open_may_name_its_client():
    frames = list(FrameReader().feed(memoryview(recorded("opens"))))
    assert {frame.kind for frame in frames} == {Kind.OPEN}
    assert [Opening.unpack(frame.body) for frame in frames] == [
        (RESERVATION, "192.0.2.1:50000", "198.51.100.2:443"),
        (RESERVATION, "[2001:db8::7]:50000", "[::1]:443"),
        (RESERVATION, "", ""),
    ]
    assert Opening.unpack(frames[0].body + b" later") == Opening.unpack(frames[0].body)


def test_an_open_without_addresses_is_as_older_hosts_expect():
    assert Opening(RESERVATION).pack() == RESERVATION.encode()


def test_the_end_of_a_flow():
    assert list(read_bundle(recorded("flow_end"))) == [
        (Kind.FLOW_END, int(RESERVATION, 16), 7, b"")
    ]


def test_a_claim_to_both_protocols():
    claim = from_peer(ListenClaim, codec.unpack(recorded("listen_claim")))
    assert (claim.protocol, claim.port, claim.since_ms) == ("both", 53, 1_800_000_000_000)
