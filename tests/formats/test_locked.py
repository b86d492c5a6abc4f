"""What revision 5 sends and stores in a locked overlay. Never remake these fixtures."""

import shutil
from itertools import count
from pathlib import Path
from random import Random
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from overlane.transport.certificates import Tls, common_name
from overlane_protocol import codec
from overlane_protocol.bundles import PathCipher
from overlane_protocol.calls.keys import Standing
from overlane_protocol.gossip import Gossip
from overlane_protocol.keyring import Key, Keyring
from overlane_protocol.trust.certificates import Invite
from overlane_protocol.trust.keychain import Keychain
from overlane_protocol.trust.signing import SigningKey, parse_operator_key, parse_public
from overlane_protocol.udp_fragments import DatagramReassembler, read_fragment_header, unseal
from tests.formats.test_wire import recorded
from tests.support import member

OPERATOR = SigningKey(b"2" * 32).public


def test_a_node_is_locked_and_then_admits_an_invited_one():
    paris = Gossip(Keychain("paris", b"r" * 32, Keyring(Key(bytes(32)))), "[::1]:1", Random(0), 0)
    paris.credentials.key = SigningKey(b"R" * 32)
    for name in ("notice", "introduction", "gossip"):
        paris.receive(recorded(name, 5), "127.0.0.1:7600", 0, 1.8e12)
    catalog = paris.credentials.catalog
    assert not paris.rejected and catalog.operators.keys == [OPERATOR]
    assert {name: x[1:3] for name, x in catalog.certificates.items()} == {
        "paris": ("server", True),
        "tokyo": ("edge", False),
    }
    assert {"service/voice", "member/oslo", "node/tokyo"} <= paris.replica.catalog.keys()
    record = codec.decode(codec.unpack(recorded("record", 5)))
    assert paris.replica.records["tokyo"]["usage"] == record
    assert paris.credentials.accepts_record(record)

    der = x509.load_pem_x509_certificate(recorded("tls_certificate", 5)).public_bytes(Encoding.DER)
    fields = {"subject": ((("commonName", common_name("tokyo")),),)}
    far_end = SimpleNamespace(getpeercert=lambda binary=False: der if binary else fields)
    assert Tls(paris.credentials).is_from(far_end, "tokyo")


def test_a_sealed_fragment_and_a_standing():
    header = read_fragment_header(body := recorded("fragment", 5))
    whole = DatagramReassembler().join(header, body)
    assert header.sealed and header[:3] == (True, b"reserved", 7)
    assert unseal(PathCipher(bytes(range(32)), count()), header, whole) == b"hello"
    standing = codec.validate(Standing, codec.unpack(recorded("standing", 5)))
    assert (standing.key, *standing[2:]) == (OPERATOR, False, 3, 9, 1)


def test_the_texts_that_people_keep():
    invite = Invite.parse(recorded("invite", 5).decode())
    assert (invite.name, invite.terms.role, invite.seeds) == ("tokyo", "edge", ("127.0.0.1:7600",))
    assert parse_operator_key(recorded("operator_key", 5).decode()).public == OPERATOR
    assert parse_public(recorded("public_key", 5).decode()) == OPERATOR


async def test_a_locked_data_folder_opens_whole(overlay, tmp_path):
    shutil.copytree(Path(__file__).parent / "5", tmp_path / "old")
    agent = await overlay.start("paris", key=None, data_dir=str(tmp_path / "old"))
    trusted = await agent.api.get("/v1/lock")
    assert [x["name"] for x in trusted["members"]] == ["op", "paris", "tokyo"]
    assert parse_public(trusted["operators"][1]["key"]) == OPERATOR
    assert [service["name"] for service in await agent.api.get("/v1/services")] == ["voice"]
    (lease,) = await agent.api.get("/v1/leases")
    assert (lease["capacity_mbps"], lease["max_mbps"]) == (20, 50)
    assert (await member(agent, "paris"))["draining"]
    events = [event async for event in agent.api.events(follow=False)]
    assert {"plan/node/op", "plan/reward/voice"} <= {event.get("key") for event in events}
    assert "store" not in {event["kind"] for event in events}
