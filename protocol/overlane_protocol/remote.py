"""The addresses at which one peer may be, and which of them is in use.

An address is proved when a challenge that was sent to it is answered. Datagrams go to the current
address. When another is proved, the current one is challenged too. If it is silent, the peer has
moved, and its TCP connections are dead. If it answers, it yields only to one that ranks higher, so
a copied packet from elsewhere moves nothing.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum

from overlane_protocol.address import (
    TUNNEL_FROM,
    TUNNEL_TO,
    host_of,
    is_tunnel,
    join_address,
    other_tunnel,
    without_prefix,
)
from overlane_protocol.messages import Member
from overlane_protocol.own_address import OwnAddress
from overlane_protocol.reach import Reach

MAX_ENDPOINTS = 8  # its own three addresses, and a few that its packets came from
UNPROVED_BURST = 5  # small datagrams to an unproved source: enough to get through heavy loss
UNPROVED_EVERY_S = 2.0  # and one more after each such pause, if it keeps sending


class Rank(IntEnum):
    """The order in which a peer's addresses are preferred."""

    LOCAL = 0
    ADVERTISED = 1
    SOURCE = 2  # only seen on its packets
    TUNNEL = 3


@dataclass(slots=True)
class Endpoint:
    """What is known of one address of a peer."""

    first_seen_at: float
    heard_at: float
    proved: bool = False
    challenge: int = 0  # the random sequence number of the ping that would prove it
    challenged_at: float = -math.inf
    answerable: bool = False  # the last packet from it
    _spent_until: float = -math.inf

    def admits_reply(self, now: float) -> bool:
        """Counts one datagram against what an unproved address may be sent."""
        spent_until = max(self._spent_until, now) + UNPROVED_EVERY_S
        if spent_until > now + UNPROVED_BURST * UNPROVED_EVERY_S:
            return False
        self._spent_until = spent_until
        return True


@dataclass(slots=True, eq=False)
class Remote:
    """One session of another agent, which may not be a member yet."""

    name: str
    session: bytes
    member: Member | None = None  # while it is present
    reach: Reach | None = None  # until its record arrives, and for good if it is older
    endpoints: dict[str, Endpoint] = field(default_factory=dict)
    current: str = ""
    rival: str = ""  # a proved address that waits for the current one to answer or stay silent
    rival_wins_at: float = 0.0
    ever_proved: bool = False
    failing: bool = False  # pings to the current address go unanswered
    rounds: int = 0  # of challenges, since there was last reason to restart them
    round_at: float = 0.0
    wanted_until: float = -math.inf

    @property
    def hidden(self) -> bool:
        return self.reach is not None and self.reach.exposure.hidden

    @property
    def heard_at(self) -> float:
        return self.endpoints[self.current].heard_at if self.current else -math.inf

    @property
    def connected(self) -> bool:
        return bool(self.current) and not self.failing

    @property
    def on_lan(self) -> bool:
        """Whether it is reached at its local address, and has an outside one too."""
        local = self.rank(self.current) is Rank.LOCAL
        return local and self.member is not None and self.current != self.member.address

    @property
    def at_another_site(self) -> bool:
        """Whether a NAT of its own lies between the two nodes."""
        local = self.reach.local if self.reach else ""
        return bool(local and self.current) and host_of(self.current) != host_of(local)

    def candidates(self, own: OwnAddress, *, tunnel: bool) -> list[str]:
        """The addresses that are worth a challenge."""
        assert self.member is not None
        stated = [self.member.address]
        local = self.reach.local if self.reach else self.member.address
        # Its private address may be near only if this node is behind NAT too, or is that NAT.
        seen_at = host_of(self.current or self.member.address)
        if local and (own.translated or seen_at in (host_of(own.local), host_of(local))):
            stated.insert(0, local)
        elif self.connected and local == self.member.address:
            stated.clear()
        if tunnel and self.reach and not self.hidden:
            stated.append(TUNNEL_TO + self.member.address)
        if self.failing and self.current.startswith(TUNNEL_TO):
            stated.append(other_tunnel(self.current))  # TCP takes seconds to find that it is dead
        known = [x for x, end in self.endpoints.items() if end.proved or x.startswith(TUNNEL_TO)]
        # Another site may use this node's private address.
        return [x for x in dict.fromkeys(stated + known) if x != own.local]

    def report_of(self, address: str) -> str | None:
        """A proved address as the peer is told it: empty, if it is the one that it has."""
        if self.reach is None and self.member:
            return None
        if self.reach and not self.reach.local:  # it knows its address, but not whether that works
            address = self.current or address
        if address.startswith(TUNNEL_FROM):
            return join_address(host_of(address), 0)
        known = (self.reach and self.reach.local) or (self.member and self.member.address)
        return "" if without_prefix(address) == known else without_prefix(address)

    def endpoint(self, address: str, now: float) -> Endpoint:
        if address not in self.endpoints:
            if len(self.endpoints) >= MAX_ENDPOINTS:
                spare = self.endpoints.keys() - {self.current, self.rival}
                del self.endpoints[min(sorted(spare), key=self._worth_keeping)]
            self.endpoints[address] = Endpoint(now, now)
        return self.endpoints[address]

    def rank(self, address: str) -> Rank:
        if self.reach and address and address == self.reach.local:
            return Rank.LOCAL
        if self.member and address == self.member.address:
            return Rank.ADVERTISED
        return Rank.TUNNEL if is_tunnel(address) else Rank.SOURCE

    def outranks_current(self, address: str) -> bool:
        return self.rank(address) < self.rank(self.current)

    def restart_rounds(self, now: float) -> None:
        self.rounds, self.round_at = 0, now

    def _worth_keeping(self, address: str) -> tuple[bool, float]:
        endpoint = self.endpoints[address]
        return endpoint.proved, endpoint.heard_at
