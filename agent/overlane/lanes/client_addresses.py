"""Where a client finds its lane, and where it seems to come from, when NAT lies between."""

from ipaddress import ip_address
from typing import NamedTuple

from overlane.mesh.node import Node


class Caller(NamedTuple):
    """A client's connection to this agent's API."""

    ip: str
    local_ip: str  # at which it arrived
    dialled: str  # the host of its URL: a name or an address


def host_for(caller: Caller, me: Node) -> str:
    """The address at which it arrived, unless one-to-one NAT put that in the place of another."""
    if caller.dialled == caller.local_ip or ip_address(caller.local_ip).is_global:
        return caller.local_ip
    outside = ip_address(caller.ip).is_global and ip_address(me.outside_host).is_global
    return me.outside_host if outside or caller.dialled == me.outside_host else caller.local_ip


def sources_of(caller: Caller, me: Node) -> tuple[str, ...]:
    """The addresses from which another ingress may see it connect, its own first."""
    ip = ip_address(caller.ip)
    if ip.is_loopback or caller.ip == me.local_host:
        return tuple(dict.fromkeys((caller.ip, me.local_host, me.outside_host)))
    behind_same_nat = me.hidden and not ip.is_global
    return (caller.ip, me.outside_host) if behind_same_nat else (caller.ip,)


def host_for_remote(client: str, listen_ip: str, me: Node, *, asked_on_lan: bool) -> str:
    """For a client that asked another agent, which may be at this node's site."""
    if asked_on_lan and not ip_address(client).is_global:
        return me.local_host if ip_address(listen_ip).is_unspecified else listen_ip
    return me.client_host if listen_ip in ("0.0.0.0", "::", me.local_host) else listen_ip
