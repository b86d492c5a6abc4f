"""What a node learns of its own outside address, and of whether others can dial it there."""

from collections import Counter
from collections.abc import Iterable
from ipaddress import ip_address

from overlane_protocol.address import host_of, join_address, split_address
from overlane_protocol.reach import Exposure


class OwnAddress:
    """Owns peers' reports of where they reach this node, by UDP and by TCP."""

    def __init__(self, address: str, *, advertised: bool) -> None:
        self.advertised = advertised  # the operator has given the address, so none is learned
        self.local = self.outside = address
        self.reports: dict[str, str] = {}  # by peer, where it differs from the local address
        self._untranslated_for: set[str] = set()  # peers at other sites that see the local address
        self._hairpin = ""  # as a peer on the LAN saw a packet to that peer's outside address
        self._checks: dict[str, tuple[int, str]] = {}  # by peer: its latest, and what it dialled

    @property
    def translated(self) -> bool:
        return self.outside != self.local

    @property
    def outside_unknown(self) -> bool:
        return not (self.advertised or self.translated or _is_global(self.local))

    @property
    def keeps_ports(self) -> bool:
        """Whether its NAT left the port as it was, so that it will likely do so for TCP too."""
        return self.advertised or split_address(self.outside)[1] == split_address(self.local)[1]

    def exposure(self, tunnelled: bool) -> Exposure:
        dialled = any(address == self.outside for _, address in self._checks.values())
        if dialled or not (self._checks or self.translated):
            return Exposure.ONE_TO_ONE_NAT if self.translated else Exposure.OPEN
        if tunnelled:
            return Exposure.TCP_ONLY
        if len({x for x in self._by_udp() if host_of(x) == host_of(self.outside)}) > 1:
            return Exposure.SYMMETRIC_NAT
        return Exposure.NAT if self.translated else Exposure.FIREWALL

    def change_local(self, address: str) -> None:
        self.local = address
        self.reports.clear()
        self._untranslated_for.clear()
        self._hairpin = ""
        self._choose()

    def record_report(self, peer: str, address: str, *, other_site: bool = False) -> list[str]:
        """If the peer saw this node move, returns all that knew it at the old address."""
        before = self.reports.get(peer, "")
        address = "" if address == self.local else address
        untranslated = other_site and not address
        if (address, untranslated) == (before, peer in self._untranslated_for):
            return []
        (self._untranslated_for.add if untranslated else self._untranslated_for.discard)(peer)
        moved = bool(before and address) and _has_port(before) == _has_port(address)
        stale = [name for name, seen in self.reports.items() if moved and seen == before]
        for name in (peer, *stale):
            self.reports.pop(name, None)
        if address:
            self.reports[peer] = address
        self._choose()
        return stale

    def record_hairpin(self, sent_to: str, address: str | None) -> None:
        """Some routers put their inside address on such a packet, which is of no use."""
        if address and _has_port(address) and _is_global(address) == _is_global(sent_to):
            self._hairpin = address
            self._choose()

    def record_check(self, peer: str, token: int, dialled: str) -> None:
        """A peer's TCP check came in: at the address it dialled, or else with this node's help.

        One check may come in several ways, in any order.
        """
        if dialled or peer not in self._checks or self._checks[peer][0] != token:
            self._checks[peer] = token, dialled

    def forget(self, peer: str) -> None:
        self._checks.pop(peer, None)
        self.record_report(peer, "")

    def _by_udp(self) -> Iterable[str]:
        return filter(_has_port, self.reports.values())

    def _choose(self) -> None:
        """The address stays while any peer confirms it, as a symmetric NAT gives each another."""
        _, port = split_address(self.local)
        by_tcp = (join_address(host_of(address), port) for address in self.reports.values())
        seen = Counter(self._by_udp()) or Counter(by_tcp)
        if public := Counter({x: count for x, count in seen.items() if _is_global(x)}):
            seen = public
        # A port forward before one peer may rewrite sources, which says nothing of this node.
        if self.advertised or _is_global(self.local) or (self._untranslated_for and not public):
            self.outside = self.local
        elif not seen:
            self.outside = self._hairpin or self.local
        elif self.outside not in seen:
            self.outside = seen.most_common(1)[0][0]


def _is_global(address: str) -> bool:
    return ip_address(host_of(address)).is_global


def _has_port(address: str) -> bool:
    """The far end of a tunnel sees only the host."""
    return not address.endswith(":0")
