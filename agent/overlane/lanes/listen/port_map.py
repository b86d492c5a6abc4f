"""Tells which agent's port, if any, an address leads to."""

import asyncio
import os
import socket
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from hashlib import blake2b
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from typing import NamedTuple

import psutil

from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.ports import NodePorts
from overlane.runtime.names import resolve
from overlane_protocol.address import join_address, split_address
from overlane_protocol.messages import Member, Record

SECTION = "ports"
MAX_ADDRESSES = 32  # of a machine's interfaces; the section is gossiped to every node
MAX_REMEMBERED = 4096  # answers; when it is full the cache starts again
RESOLVE_WITHIN_S = 2.0  # an apply waits for it

Ip = IPv4Address | IPv6Address
LOOPBACKS: tuple[Ip, ...] = IPv4Address("127.0.0.1"), IPv6Address("::1")


def own_ports(bound: Mapping[str, str], listen_host: str | None) -> NodePorts:
    network = socket.gethostname()
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        network = f"{boot}{os.stat('/proc/self/ns/net').st_ino}"  # noqa: PTH116
    entries = (entry for each in psutil.net_if_addrs().values() for entry in each)
    ips = (ip_address(e.address) for e in entries if e.family in (socket.AF_INET, socket.AF_INET6))
    routable = [ip for ip in ips if not (ip.is_loopback or ip.is_link_local)]
    return NodePorts(
        network=blake2b(network.encode(), digest_size=8).hexdigest(),
        addresses=tuple(routable[:MAX_ADDRESSES]),
        listen_host=ip_address(listen_host) if listen_host else None,
        bound=dict(bound),
    )


@lru_cache(maxsize=4096)
def known_ips(host: str) -> tuple[Ip, ...]:
    """Where a connection to the host goes, if no name server is needed to tell."""
    if host.lower().rstrip(".") == "localhost":
        return LOOPBACKS
    try:
        ip = ip_address(host)
    except ValueError:
        return ()
    ip = getattr(ip, "ipv4_mapped", None) or ip
    return (LOOPBACKS[ip.version == 6] if ip.is_unspecified else ip,)


async def look_up(host: str) -> tuple[Ip, ...]:
    """As this node resolves the name. A failure gives nothing."""
    with suppress(OSError):  # a time-out too
        async with asyncio.timeout(RESOLVE_WITHIN_S):
            found = await resolve(join_address(host, 0))
            return tuple(ip for each in found for ip in known_ips(split_address(each)[0]))
    return ()


def _covers(bound: Ip, ip: Ip) -> bool:
    """A socket on :: takes IPv4 too."""
    return bound == ip or (bound.is_unspecified and bound.version >= ip.version)


class AgentPort(NamedTuple):
    """A port that an agent has for itself."""

    node: str
    key: str  # of its config
    ip: Ip
    network: str

    def __str__(self) -> str:
        return f"the {self.key} port of the agent {self.node}"


class _Index:
    """The present members' ports, by machine and by number."""

    def __init__(self, view: View) -> None:
        self.nodes: dict[str, NodePorts] = {}
        self.listen_ips: defaultdict[str, dict[str, Ip]] = defaultdict(dict)  # by network and node
        self.networks: dict[Ip, str] = {}  # by the addresses that mean the same on every machine
        self.agent_ports: dict[tuple[str, int], list[AgentPort]] = {}  # by protocol and number
        self.listeners_at: dict[tuple[str, Ip], list[str]] = {}  # answers, as many services repeat
        own = view.section(view.name, SECTION, NodePorts)
        for node in view.present():
            if ports := view.section(node.name, SECTION, NodePorts) or _assumed_ports(node, own):
                self._add(node, ports)

    def _add(self, node: Node, ports: NodePorts) -> None:
        self.nodes[node.name] = ports
        # A hidden node shares its outside address, and other sites have its local one too.
        told = () if node.hidden else map(ip_address, (node.outside_host, node.client_host))
        for ip in (*told, *(ip for ip in ports.addresses if ip.is_global)):
            self.networks[ip] = ports.network
        if ports.listen_host is not None:
            self.listen_ips[ports.network][node.name] = ports.listen_host
        for key, address in ports.bound.items():
            host, number = split_address(address)
            with suppress(ValueError):
                port = AgentPort(node.name, key, ip_address(host), ports.network)
                for protocol in ("tcp",) if key == "api" else ("tcp", "udp"):
                    self.agent_ports.setdefault((protocol, number), []).append(port)


def _assumed_ports(node: Node, own: NodePorts | None) -> NodePorts | None:
    """Release 1.0 does not say what it has bound, so it is taken to have the default wildcard."""
    if node.profile is None or own is None:
        return None
    host, port = split_address(node.member.address)
    ip = ip_address(host)
    bind = host if ip.is_loopback else "0.0.0.0" if ip.version == 4 else "::"
    bound = {"bind": join_address(bind, port)}
    with suppress(ValueError):
        bound["api"] = join_address(*split_address(node.profile.api.partition("://")[2]))
    listen_host = ip_address(node.profile.listen_host or bind)
    return NodePorts(
        network=own.network if ip.is_loopback or ip in own.addresses else node.name,
        listen_host=None if node.profile.role == "relay" else listen_host,
        bound=bound,
    )


class PortMap:
    """Owns an index of the members' ports. An address is read as the node `seen_from` would."""

    def __init__(self, view: View) -> None:
        self.version = 0  # rises when an answer may have changed
        self._view = view
        self._cached: _Index | None = None
        view.updated.subscribe(self._follow_view)

    def listeners_at(self, seen_from: str, ip: Ip) -> list[str]:
        """The nodes whose `listen` ports are at the address."""
        answers = self._index.listeners_at
        if (nodes := answers.get((seen_from, ip))) is None:
            if len(answers) >= MAX_REMEMBERED:
                answers.clear()
            bound = self._index.listen_ips.get(self._network_of(seen_from, ip), {})
            nodes = answers[seen_from, ip] = [n for n, host in bound.items() if _covers(host, ip)]
        return nodes

    def has_agent_port(self, protocol: str, port: int) -> bool:
        return (protocol, port) in self._index.agent_ports

    def agent_port_at(self, seen_from: str, ip: Ip, protocol: str, port: int) -> AgentPort | None:
        network = self._network_of(seen_from, ip)
        ports = self._index.agent_ports.get((protocol, port), ())
        return next((p for p in ports if p.network == network and _covers(p.ip, ip)), None)

    def agent_ports_in_the_way(self, protocol: str, port: int) -> Iterator[AgentPort]:
        """Those that would keep some node from offering this `listen` port."""
        for taken in self._index.agent_ports.get((protocol, port), ()):
            listen_ips = self._index.listen_ips.get(taken.network, {}).values()
            if any(_covers(ip, taken.ip) or _covers(taken.ip, ip) for ip in listen_ips):
                yield taken

    @property
    def _index(self) -> _Index:
        if self._cached is None:
            self._cached = _Index(self._view)
        return self._cached

    def _network_of(self, seen_from: str, ip: Ip) -> str:
        ports = self._index.nodes.get(seen_from)
        if ip.is_loopback or (ports and ip in ports.addresses):
            return ports.network if ports else ""
        return self._index.networks.get(ip, "")

    def _follow_view(self, item: Member | Record) -> None:
        if isinstance(item, Member) or item.section in ("profile", SECTION):
            self._cached = None
            self.version += 1
