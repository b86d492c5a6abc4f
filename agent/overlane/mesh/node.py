"""One member as the view holds it."""

from dataclasses import dataclass, field

from overlane.model.records import Profile, Usage
from overlane.model.resources import Resources
from overlane_protocol.address import host_of, is_wildcard
from overlane_protocol.link import Links
from overlane_protocol.messages import Member
from overlane_protocol.reach import Exposure, Reach, Way


@dataclass
class Node:
    """A member with the sections of its record, decoded."""

    member: Member
    profile: Profile | None = None  # until its record arrives
    usage: Usage = field(default_factory=Usage)
    links: Links = field(default_factory=dict)
    reach: Reach = field(default_factory=Reach)  # an older member is taken to be open
    present_since: float = 0.0  # when it last joined or came back, by this node's monotonic clock
    # With the two sections that it was worked out from, as every search for a path reads it.
    _free: tuple[Profile | None, Usage, Resources] | None = field(
        default=None, init=False, repr=False, compare=False
    )

    @property
    def name(self) -> str:
        return self.member.name

    @property
    def free(self) -> Resources:
        profile, usage, known = self.profile, self.usage, self._free
        if known is None or known[0] is not profile or known[1] is not usage:
            limits = profile.capacity.limits if profile else Resources()
            known = self._free = profile, usage, limits.minus(Resources(*usage.reserved))
        return known[2]

    @property
    def hidden(self) -> bool:
        return self.reach.exposure.hidden

    @property
    def udp_only(self) -> set[str]:
        return {peer for peer, way in self.reach.ways.items() if way is Way.UDP_ONLY}

    @property
    def outside_host(self) -> str:
        return host_of(self.member.address)

    @property
    def local_host(self) -> str:
        return host_of(self.reach.local or self.member.address)

    @property
    def client_host(self) -> str:
        """The address at which clients reach this node. A hidden one has them only on its LAN."""
        given = self.profile.listen_host if self.profile else None
        if given and not is_wildcard(given):
            mapped = given == self.local_host and self.reach.exposure is Exposure.ONE_TO_ONE_NAT
            return self.outside_host if mapped else given
        return self.local_host if self.hidden else self.outside_host

    @property
    def client_site(self) -> tuple[str, str]:
        """Equal for nodes that offer their ports at one address. Private ones recur at each NAT."""
        return self.client_host, self.outside_host if self.hidden else ""

    def can_link_to(self, other: "Node") -> bool:
        """No hole is punched through symmetric NAT, or without UDP, so that lack is no fault."""
        easier, harder = sorted((self.reach.exposure, other.reach.exposure))
        same_site = self.outside_host == other.outside_host
        return not easier.hidden or harder < Exposure.SYMMETRIC_NAT or same_site

    def speaks(self, revision: int) -> bool:
        """Whether it has said that it knows that revision of the wire version."""
        return self.profile is not None and self.profile.revision >= revision

    def runs(self, service: str) -> bool:
        return service in self.usage.instances and not self.failed(service)

    def has_place(self, service: str) -> bool:
        """Whether a lane would need no new instance."""
        return self.runs(service) and not self.usage.instances[service].full

    def failed(self, service: str) -> bool:
        report = self.usage.instances.get(service)
        return report is not None and report.status == "failed"
