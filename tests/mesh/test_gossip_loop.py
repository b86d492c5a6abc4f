import random
import socket

from overlane.mesh.gossip_loop import GossipLoop
from overlane.transport.udp_port import UdpPort
from overlane_protocol.gossip import Gossip
from overlane_protocol.keyring import Key, Keyring
from overlane_protocol.messages import Entry
from overlane_protocol.trust.keychain import Keychain


def test_a_failing_subscriber_drops_no_change_of_a_batch(caplog):
    keyring = Keyring(Key(bytes(32)))
    gossip = Gossip(Keychain("a", bytes(32), keyring), "127.0.0.1:1", random.Random(0), 0)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        loop = GossipLoop(gossip, UdpPort(sock, None, None))
        loop.flush()
        failing, healthy = [], []

        def fail(entry: Entry):
            failing.append(entry.key)
            raise KeyError(entry.key)

        loop.changes.subscribe(fail)
        loop.changes.subscribe(lambda entry: healthy.append(entry.key))
        gossip.commit([gossip.stamp_entry(key, b"\x80", 1000) for key in "xyz"])
        loop.flush()
    assert failing == healthy == ["x", "y", "z"]
    assert [record.exc_info[1].args for record in caplog.records] == [("x",), ("y",), ("z",)]
