"""The header of HAProxy's PROXY protocol, version 2: section 2.2 of its `proxy-protocol.txt`."""

import struct
from ipaddress import IPv4Address, IPv6Address, ip_address

_SIGNATURE = b"\r\n\r\n\x00\r\nQUIT\n"
_FIXED = struct.Struct("!12sBBH")  # signature, version and command, transport, length of the rest
_LOCAL, _PROXY = 0x20, 0x21  # the commands, with the version in the upper four bits
_UNSPECIFIED, _TCP_OVER_IPV4, _TCP_OVER_IPV6 = 0x00, 0x11, 0x21

# Names no client, so the server uses the connection's own addresses.
LOCAL_HEADER: bytes = _FIXED.pack(_SIGNATURE, _LOCAL, _UNSPECIFIED, 0)


def proxy_header(source: tuple[str, int], destination: tuple[str, int]) -> bytes:
    """For a TCP connection. A header has one family, so IPv4 beside IPv6 is sent mapped."""
    ips = _unmapped(source[0]), _unmapped(destination[0])
    if all(ip.version == 4 for ip in ips):
        transport, hosts = _TCP_OVER_IPV4, b"".join(ip.packed for ip in ips)
    else:
        transport, hosts = _TCP_OVER_IPV6, b"".join(map(_packed_as_ipv6, ips))
    addresses = hosts + struct.pack("!HH", source[1], destination[1])
    return _FIXED.pack(_SIGNATURE, _PROXY, transport, len(addresses)) + addresses


def _unmapped(host: str) -> IPv4Address | IPv6Address:
    """A socket on :: shows an IPv4 client as ::ffff:a.b.c.d."""
    ip = ip_address(host)
    return (ip.ipv4_mapped or ip) if isinstance(ip, IPv6Address) else ip


def _packed_as_ipv6(ip: IPv4Address | IPv6Address) -> bytes:
    return ip.packed if ip.version == 6 else IPv6Address(f"::ffff:{ip}").packed
