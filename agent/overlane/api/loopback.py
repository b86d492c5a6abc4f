"""Who can use a member's loopback address: to a client elsewhere it leads to the wrong machine."""

import ipaddress

from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.runtime.sockets import host_toward
from overlane_protocol.address import join_address


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def shares_loopback(view: View, node: Node, client: str) -> bool:
    """Whether the node and the client's host are both on this machine, by their addresses."""
    me = view.nodes[view.name]
    same = (node.local_host, node.outside_host) == (me.local_host, me.outside_host)
    if not (same or is_loopback(node.outside_host)):
        return False
    # The kernel sends to one of its own addresses from that same address.
    return is_loopback(client) or host_toward(join_address(client, 1)) == client
