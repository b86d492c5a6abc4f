"""The addresses of this agent's API, as it tells them to other members and to local commands."""

import ipaddress
import socket

import psutil

from overlane.node.base import Base
from overlane.runtime.sockets import family_of
from overlane_protocol.address import is_wildcard, join_address, split_address

MAX_HOSTS = 8  # of one machine; each is gossiped, and may be probed


def local_api_url(base: Base) -> str:
    host, port = base.http.getsockname()[:2]
    if is_wildcard(host):
        host = "::1" if base.http.family == socket.AF_INET6 else "127.0.0.1"
    return _url(base, host, port)


def advertised_api(base: Base, member_address: str) -> tuple[str, tuple[str, ...]]:
    """The likeliest URL, and the hosts at which the API is known to listen."""
    given = base.config.api_advertise
    host, port = split_address(given) if given else base.http.getsockname()[:2]
    if not is_wildcard(host):
        return _url(base, host, port), (host,)
    families = {base.http.family}
    if ":" in host and not base.http.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY):
        families.add(socket.AF_INET)
    member_host, _ = split_address(member_address)
    ips = [
        ipaddress.ip_address(entry.address)
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family in families
    ]
    ips.sort(key=lambda ip: (str(ip) != member_host, ip.is_loopback, ip.version))
    hosts = tuple(str(ip) for ip in ips if not ip.is_link_local)[:MAX_HOSTS]
    host = member_host if family_of(member_host) in families or not hosts else hosts[0]
    return _url(base, host, port), hosts


def _url(base: Base, host: str, port: int) -> str:
    return f"{'https' if base.config.api_tls else 'http'}://{join_address(host, port)}"
