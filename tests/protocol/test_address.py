import sys

from overlane_protocol.address import split_address


def test_the_addresses_of_past_lanes_are_not_kept():
    before = sys.getallocatedblocks()
    for port in range(20_000, 22_000):
        assert split_address(f"127.0.0.1:{port}") == ("127.0.0.1", port)
    assert sys.getallocatedblocks() - before < 100
