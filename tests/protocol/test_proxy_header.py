"""The expected bytes follow section 2.2 of HAProxy's specification of the PROXY protocol."""

import pytest

from overlane_protocol.proxy_header import LOCAL_HEADER, proxy_header

SIGNATURE = "0d0a0d0a000d0a515549540a"
PORTS = "c350 01bb"
MAPPED = "00000000000000000000ffff"
DOCUMENTATION = "20010db8000000000000000000000007"
LINK_LOCAL = "fe800000000000000000000000000001"


def test_a_local_header_has_no_addresses():
    assert bytes.fromhex(f"{SIGNATURE} 20 00 0000") == LOCAL_HEADER


@pytest.mark.parametrize(
    ("source", "destination", "expected"),
    [
        ("192.0.2.1", "127.0.0.9", "11 000c c0000201 7f000009"),
        ("::ffff:192.0.2.1", "::ffff:127.0.0.9", "11 000c c0000201 7f000009"),
        ("::ffff:192.0.2.1", "127.0.0.9", "11 000c c0000201 7f000009"),
        ("2001:db8::7", "fe80::1%eth0", f"21 0024 {DOCUMENTATION} {LINK_LOCAL}"),
        ("192.0.2.1", "2001:db8::7", f"21 0024 {MAPPED}c0000201 {DOCUMENTATION}"),
        ("2001:db8::7", "::ffff:192.0.2.1", f"21 0024 {DOCUMENTATION} {MAPPED}c0000201"),
    ],
)
def test_a_header_holds_both_addresses_in_one_family(source, destination, expected):
    header = proxy_header((source, 50_000), (destination, 443))
    assert header == bytes.fromhex(f"{SIGNATURE} 21 {expected} {PORTS}")
