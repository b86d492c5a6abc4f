"""What a node says of its own place in the network: its address, its links and its reach."""

import math

from overlane_protocol import codec, link, reach
from overlane_protocol.address import is_tunnel
from overlane_protocol.local_member import LocalMember
from overlane_protocol.own_address import OwnAddress
from overlane_protocol.pinger import Pinger
from overlane_protocol.reach import HOMES, Reach, Way
from overlane_protocol.replica import Replica
from overlane_protocol.tcp_checks import Dialling, TcpChecks
from overlane_protocol.traversal import Traversal

LINK_PUBLISH_BURST = 4  # saved up while quiet, as a start or a real change needs several

_WAYS = {
    Dialling.DIRECT: Way.DIRECT,
    Dialling.BACK: Way.DIAL_BACK,
    Dialling.SIMULTANEOUS: Way.PUNCHED,
    Dialling.FAILED: Way.UDP_ONLY,
}


class Publisher:
    """Owns the sections `links` and `reach`, and publishes each when it has changed enough."""

    def __init__(
        self,
        replica: Replica,
        local_member: LocalMember,
        own: OwnAddress,
        traversal: Traversal,
        pinger: Pinger,
        checks: TcpChecks,
    ) -> None:
        self._replica = replica
        self._local_member = local_member
        self._own = own
        self._traversal = traversal
        self._pinger = pinger
        self._checks = checks
        self._links: link.Links = {}
        self._reach: Reach | None = None
        self._check_at = 0.0
        self._publish_links_at = -math.inf
        self._publish_reach({})

    def way_to(self, name: str) -> Way | None:
        """None until TCP has been checked. An older member is taken to be direct."""
        remote, dialling = self._traversal.members.get(name), self._checks.result(name)
        if remote is None or remote.reach is None:
            return Way.DIRECT
        if dialling is None:
            return None
        if is_tunnel(remote.current):
            return max(Way.TUNNEL, _WAYS[dialling])
        return max(Way.LAN, _WAYS[dialling]) if remote.on_lan else _WAYS[dialling]

    def announce_address(self) -> None:
        me = self._replica.me
        if me.address != self._own.outside:
            moved = me._replace(address=self._own.outside, incarnation=me.incarnation + 1)
            self._local_member.announce(moved)

    def tick(self, now: float) -> None:
        """Each publication costs a datagram for every member, so large overlays publish less."""
        members = len(self._replica.others)
        if now < self._check_at:
            return
        self._check_at = now + max(0.2, members * 0.002)
        self.announce_address()
        links, ways = self._usable_links()
        changed = [name for name, quality in links.items() if self._is_news(name, quality)]
        urgent = any(
            name in self._pinger.watched or (links[name] is None and self._links.get(name))
            for name in changed
        )
        due = bool(changed) and (urgent or now >= self._publish_links_at)
        # First, so that nobody takes a link that passes only UDP for a whole one.
        self._publish_reach({n: w for n, w in ways.items() if w and (due or self._links.get(n))})
        if due:
            spacing_s = max(1.0, members * 0.1)
            earliest = now - LINK_PUBLISH_BURST * spacing_s
            self._publish_links_at = min(max(self._publish_links_at, earliest), now) + spacing_s
            self._links = links
            self._local_member.publish(link.SECTION, link.encode_links(links))

    def _usable_links(self) -> tuple[link.Links, dict[str, Way | None]]:
        """And the way of each that is up. Such a link is left out until TCP has been checked."""
        measured = {
            name: None if self._cannot_dial_here(name) else quality
            for name, quality in self._pinger.links_to_publish().items()
        }
        ways = {name: self.way_to(name) for name, quality in measured.items() if quality}
        return {name: q for name, q in measured.items() if not q or ways[name] is not None}, ways

    def _is_news(self, name: str, quality: link.Quality | None) -> bool:
        if name not in self._links:
            return True
        published = self._links[name]
        return quality.differs(published) if quality and published else quality != published

    def _cannot_dial_here(self, name: str) -> bool:
        """An older member would route over the link, and never ask to be dialled back."""
        sections = self._replica.records.get(name, {})
        older = link.SECTION in sections and reach.SECTION not in sections
        return older and self._traversal.exposure.hidden

    def _publish_reach(self, ways: dict[str, Way]) -> None:
        traversal, own, before = self._traversal, self._own, self._reach or Reach()
        outward = (p for n, p in traversal.peers.items() if ways.get(n) is not Way.LAN)
        tunnelled = Way.TUNNEL in ways.values() and all(is_tunnel(p.address) for p in outward)
        traversal.exposure = own.exposure(tunnelled)
        self._pinger.homes = self._choose_homes() if traversal.exposure.hidden else ()
        local = "" if own.advertised else own.local
        latest = Reach(local, traversal.exposure, self._pinger.homes, ways)
        # The way of a link that has gone is no news.
        direct = [name for name in before.ways if self.way_to(name) is Way.DIRECT]
        same_ways = not direct and ways.items() <= before.ways.items()
        if self._reach is None or before._replace(ways=ways) != latest or not same_ways:
            self._reach = latest
            self._local_member.publish(reach.SECTION, codec.pack(latest))

    def _choose_homes(self) -> tuple[str, ...]:
        """The nearest reachable members. A home stays one for as long as its link is up."""
        links, held = self._pinger.links, self._pinger.homes
        reachable = [
            name
            for name, estimator in links.items()
            if estimator.up
            and self._traversal.reach_of(name)
            and not self._traversal.is_hidden(name)
        ]
        reachable.sort(key=lambda name: (name not in held, links[name].rtt_ms))
        chosen = reachable[:HOMES]
        return held if set(chosen) == set(held) else tuple(chosen)
