"""Following the host name that a node advertises, when it comes to stand for another address."""

import socket
from collections.abc import Callable

from overlane.runtime.names import resolve
from overlane_protocol.gossip import Gossip


async def follow_advertised(
    name: str, family: socket.AddressFamily, gossip: Gossip, flush: Callable[[], None]
) -> None:
    """Keeps the present address while the name still has it, or cannot be looked up."""
    try:
        addresses = await resolve(name, family)
    except OSError:
        return
    if gossip.replica.me.address not in addresses:
        gossip.change_address(addresses[0])
        flush()
