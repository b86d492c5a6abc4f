"""This node's own address: the interface that reaches the others, or the name it advertises."""

import socket
from collections.abc import Callable

from overlane.runtime.names import resolve
from overlane.runtime.sockets import host_toward, is_own_host
from overlane_protocol.address import host_of, join_address, split_address, without_prefix
from overlane_protocol.gossip import Gossip


class InterfaceChoice:
    """With a wildcard bind, keeps gossip's local address that of an interface that is in use."""

    def __init__(self, gossip: Gossip, flush: Callable[[], None], lost: Callable[[], None]) -> None:
        self._gossip = gossip
        self._flush = flush
        self._lost = lost
        self._settled = False

    def joining(self, seed: str) -> None:
        if not self._gossip.replica.others:
            self._choose(seed)

    def follow(self) -> None:
        """Once it has reached a member, the choice stands for as long as the address exists."""
        peer = next(iter(self._gossip.traversal.peers.values()), None)
        if self._settled and not is_own_host(host_of(self._gossip.own_address.local)):
            self._settled = False
            self._lost()
        if peer and not self._settled:
            self._settled = self._choose(without_prefix(peer.address))

    def _choose(self, toward: str) -> bool:
        if (host := host_toward(toward)) is None:
            return False
        current = self._gossip.own_address.local
        address = join_address(host, split_address(current)[1])
        if address not in (current, toward):
            self._gossip.change_address(address)
            self._flush()
        return True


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
