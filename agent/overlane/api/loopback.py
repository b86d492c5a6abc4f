"""Who can use a member's loopback address: to a client elsewhere it leads to the wrong machine."""

import ipaddress

from overlane.mesh.view import Node, View
from overlane.runtime.sockets import host_toward
from overlane_protocol.address import join_address, split_address


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def shares_loopback(view: View, node: Node, client: str) -> bool:
    """Whether the node and the client's host are both on this machine, by their addresses."""
    host, _ = split_address(node.member.address)
    own_host, _ = split_address(view.nodes[view.name].member.address)
    if host != own_host and not is_loopback(host):
        return False
    # The kernel sends to one of its own addresses from that same address.
    return is_loopback(client) or host_toward(join_address(client, 1)) == client
