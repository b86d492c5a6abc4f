"""Addresses as text: `host:port`, or `[host]:port` for IPv6. A prefix marks a tunnel's."""

import ipaddress
from functools import lru_cache

TUNNEL_TO = "tcp>"  # a tunnel that this node dials, whenever it has something to send
TUNNEL_FROM = "tcp<"  # one that it has accepted


def split_address(text: str) -> tuple[str, int]:
    host, colon, port = text.rpartition(":")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    elif ":" in host:
        raise ValueError(f"an IPv6 address needs brackets, as in [::1]:7600; got {text!r}")
    if not (colon and host and port.isascii() and port.isdigit() and int(port) < 65536):
        raise ValueError(f"expected host:port, as in 127.0.0.1:7600; got {text!r}")
    return host, int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_wildcard(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_unspecified
    except ValueError:
        return False


def is_tunnel(address: str) -> bool:
    return address.startswith((TUNNEL_TO, TUNNEL_FROM))


def without_prefix(address: str) -> str:
    return address.rpartition(">")[2].removeprefix(TUNNEL_FROM)


def other_tunnel(address: str) -> str:
    """A node may dial two tunnels to one place, so that one can replace the other."""
    plain = without_prefix(address)
    return f"{TUNNEL_TO}>{plain}" if address == TUNNEL_TO + plain else TUNNEL_TO + plain


@lru_cache(maxsize=4096)
def host_of(address: str) -> str:
    return split_address(without_prefix(address))[0]


@lru_cache(maxsize=4096)
def numeric_address(text: str) -> str:
    """Refuses host names: resolving one that a peer sent would block the event loop."""
    ipaddress.ip_address(split_address(text)[0])
    return text
