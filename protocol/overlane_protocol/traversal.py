"""Finds and keeps a proved address for each peer, through NAT and firewalls.

A node challenges the source of each packet, and in rounds the addresses that a wanted member has
published. If both are behind NAT, each one's challenges open its own NAT to the other's. When
rounds go unanswered they also try a tunnel. `remote.py` has the rule for choosing among answers.
"""

from random import Random
from typing import NamedTuple

from overlane_protocol.address import host_of, without_prefix
from overlane_protocol.messages import Ack, Member, Message, Peer, Ping
from overlane_protocol.own_address import OwnAddress
from overlane_protocol.reach import Exposure, Reach
from overlane_protocol.remote import Endpoint, Rank, Remote
from overlane_protocol.replica import Replica
from overlane_protocol.send_queue import SendQueue

MAPPING_LIFE_S = 20.0  # NATs forget a silent UDP mapping after 30 s
SWEEP_S = 4.0  # so an address is dropped well before its NAT forgets it
FIRST_ROUND_GAP_S = 0.25  # doubles with each round
LONGEST_ROUND_GAP_S = 2.0  # how long a link that comes back may go unnoticed
UNLIKELY_ROUND_GAP_S = 20.0  # where an address works already, or NAT has never let a packet in
TUNNEL_FROM_ROUND = 2  # UDP has had two tries and 0.75 s by then
UPGRADE_ROUNDS = 3  # for a better address than one that works, unless that is likely to come
PUNCH_ROUNDS = 3  # for a member that is not known to be hidden
WANTED_S = 2.0  # rounds go on for so long after a ping or a message for the member
CHALLENGE_GAP_S = 0.09  # to one address, however many reasons there are
RIVAL_WAIT_S = 0.3  # and two round trips; the current address gets three challenges in it
MAX_STRANGERS = 4096  # sessions that are heard from before they are members


class AddressChange(NamedTuple):
    """Datagrams for a member now go to another address, or to none."""

    name: str
    moved: bool  # the old one died as the new one appeared, so its TCP connections are dead too


class Traversal:
    """Owns the remotes. The other parts of gossip, and the agent, send to what `peers` holds."""

    def __init__(
        self, replica: Replica, own: OwnAddress, send_queue: SendQueue, random: Random
    ) -> None:
        self.peers: dict[str, Peer] = {}  # the present members that have a proved address
        self.members: dict[str, Remote] = {}  # the present ones
        self.dependants: dict[str, Remote] = {}  # the hidden ones whose home this node is
        self.exposure = Exposure.OPEN  # this node's, as it was last published
        self.changes: list[AddressChange] = []
        self.punches: list[str] = []  # members that should be asked to send toward this node
        self._replica = replica
        self._own = own
        self._send_queue = send_queue
        self._random = random
        self._remotes: dict[tuple[str, bytes], Remote] = {}  # by name and session
        self._active: dict[Remote, None] = {}  # those that need a tick, in order
        self._sweep_at = 0.0

    @property
    def busy(self) -> bool:
        return any(remote.rival for remote in self._active)

    def is_hidden(self, name: str) -> bool:
        return name in self.members and self.members[name].hidden

    def reach_of(self, name: str) -> Reach | None:
        return remote.reach if (remote := self.members.get(name)) else None

    def behind_nat(self, name: str) -> bool:
        """Whether either end of the link is hidden."""
        return self.exposure.hidden or self.is_hidden(name)

    def at_same_site(self, name: str) -> bool:
        member = self._replica.others[name]
        return self.is_hidden(name) and host_of(member.address) == host_of(self._own.outside)

    def known_addresses(self) -> set[str]:
        """Those of present members, to which a join attempt would add nothing."""
        stated = {member.address for member in self._replica.members.values() if member.present}
        return stated | {without_prefix(peer.address) for peer in self.peers.values()}

    def has_heard_from(self, address: str, since: float) -> bool:
        found = (remote.endpoints.get(address) for remote in self.members.values())
        return any(x and x.proved and x.heard_at > since for x in found)

    # What gossip says of members

    def member_changed(self, member: Member, now: float) -> None:
        held = self.members.pop(member.name, None)
        if held and (held.session != member.session or not member.present):
            held.member = None
            self.peers.pop(member.name, None)
            self.dependants.pop(member.name, None)
            self._own.forget(member.name)
        if member.name in self._replica.others:
            remote = self.members[member.name] = self._remote(member.name, member.session)
            before, remote.member = remote.member, member
            if before is None or before.address != member.address:
                remote.restart_rounds(now)
            if before is None and remote.current:
                self._use(remote, remote.current)

    def reach_changed(self, name: str, reach: Reach, now: float) -> None:
        if remote := self.members.get(name):
            before, remote.reach = remote.reach, reach
            self.dependants.pop(name, None)
            if self._replica.name in reach.homes:
                self.dependants[name] = remote
            if before is None or (before.local, before.exposure) != (reach.local, reach.exposure):
                remote.restart_rounds(now)

    # Packets

    def heard(self, sender: Peer, now: float) -> None:
        """Notes an authentic packet, and challenges its source if that may be a better address."""
        if sender.id not in self._remotes and len(self._remotes) >= MAX_STRANGERS:
            return
        remote = self._remote(sender.name, sender.session)
        endpoint = remote.endpoint(sender.address, now)
        endpoint.heard_at = now
        endpoint.answerable = endpoint.proved or endpoint.admits_reply(now)
        in_use = sender.address in (remote.current, remote.rival)
        if endpoint.answerable and not (endpoint.proved and (remote.connected or in_use)):
            self._challenge(remote, sender.address, now)

    def answer(self, sender: Peer, message: Ack | Member) -> None:
        """Sends a small message to the source of the packet just heard, within its allowance."""
        remote = self._remotes.get(sender.id)
        endpoint = remote and remote.endpoints.get(sender.address)
        if to := sender if endpoint and endpoint.answerable else self.return_path(sender):
            self._send_queue.send(to, message)

    def return_path(self, sender: Peer) -> Peer | None:
        """Where an answer of any size may go."""
        if (remote := self._remotes.get(sender.id)) is None:
            return None
        if (endpoint := remote.endpoints.get(sender.address)) and endpoint.proved:
            return sender
        return sender._replace(address=remote.current) if remote.current else None

    def record_ack(self, sender: Peer, ack: Ack, now: float) -> None:
        if (remote := self._remotes.get(sender.id)) is None:
            return
        for address, endpoint in remote.endpoints.items():
            if endpoint.challenge and endpoint.challenge == ack.sequence:
                if self._may_hairpin(remote) and remote.rank(address) is Rank.ADVERTISED:
                    self._own.record_hairpin(address, ack.seen_at)
                self._proved(remote, address, endpoint, now)
                return

    def seen_at(self, sender: Peer) -> str | None:
        """What an ack tells a peer of its address."""
        proved = self.return_path(sender) == sender
        return self._remotes[sender.id].report_of(sender.address) if proved else None

    def send(self, name: str, *messages: Message) -> None:
        if peer := self.peers.get(name):
            self._send_queue.send(peer, *messages)

    # What the other parts want

    def want(self, name: str, now: float, *, failing: bool = False) -> None:
        """Says that a link to the member is in use, and whether its pings go unanswered."""
        remote = self.members[name]
        if failing and not remote.failing:
            remote.failing = True
            if remote.current:
                remote.restart_rounds(now)
        remote.wanted_until = now + WANTED_S
        if not remote.connected or self._may_improve(remote):
            self._active[remote] = None
            self._run_round(remote, now)

    def answered(self, name: str, now: float) -> None:
        """A ping to the member's current address was answered."""
        if (remote := self.members.get(name)) and remote.current:
            remote.failing = False
            remote.endpoints[remote.current].heard_at = now

    def punch(self, name: str, now: float) -> None:
        """The member has just sent toward this node, so its NAT will let these in."""
        if (remote := self.members.get(name)) and remote.member:
            for address in remote.candidates(self._own, tunnel=self.exposure is Exposure.TCP_ONLY):
                self._challenge(remote, address, now)

    def tick(self, now: float) -> None:
        for remote in list(self._active):
            if remote.rival:
                self._test_current(remote, now)
            elif now > remote.wanted_until or remote.member is None:
                del self._active[remote]
            else:
                self._run_round(remote, now)
        if now >= self._sweep_at:
            self._sweep_at = now + SWEEP_S
            for remote in list(self._remotes.values()):
                self._expire(remote, now)

    def _remote(self, name: str, session: bytes) -> Remote:
        if (name, session) not in self._remotes:
            self._remotes[name, session] = Remote(name, session)
        return self._remotes[name, session]

    def _challenge(self, remote: Remote, address: str, now: float) -> None:
        """It is a ping that cannot be guessed, so every release answers it."""
        endpoint = remote.endpoint(address, now)
        if now - endpoint.challenged_at >= CHALLENGE_GAP_S:
            endpoint.challenge = endpoint.challenge or self._random.randrange(2**61, 2**62)
            endpoint.challenged_at = now
            ping = Ping(endpoint.challenge, self._replica.digest.summary)
            self._send_queue.send(Peer(remote.name, remote.session, address), ping)

    def _run_round(self, remote: Remote, now: float) -> None:
        if now < remote.round_at or (remote.connected and not self._may_improve(remote)):
            return
        nat = self.behind_nat(remote.name)
        for address in remote.candidates(self._own, tunnel=remote.rounds >= TUNNEL_FROM_ROUND):
            hairpin = self._may_hairpin(remote) and remote.rank(address) is Rank.ADVERTISED
            if remote.outranks_current(address) or hairpin or not remote.connected:
                self._challenge(remote, address, now)
        # One that is not known to be hidden may be, as it learns that only from others' checks.
        if (
            remote.reach
            and not remote.connected
            and (remote.hidden or 0 < remote.rounds < PUNCH_ROUNDS)
        ):
            self.punches.append(remote.name)
        unlikely = remote.connected or (nat and not remote.ever_proved)
        longest_s = UNLIKELY_ROUND_GAP_S if unlikely else LONGEST_ROUND_GAP_S
        remote.round_at = now + min(longest_s, FIRST_ROUND_GAP_S * 2 ** min(remote.rounds, 8))
        remote.rounds += 1

    def _may_improve(self, remote: Remote) -> bool:
        if remote.member is None or remote.reach is None:
            return remote.rounds < UPGRADE_ROUNDS and remote.rank(remote.current) > Rank.ADVERTISED
        rank = remote.rank(remote.current)
        if rank <= (Rank.LOCAL if remote.reach.local else Rank.ADVERTISED):
            return self._may_hairpin(remote)
        likely = rank is Rank.TUNNEL or self.at_same_site(remote.name)
        return likely or remote.rounds < UPGRADE_ROUNDS

    def _may_hairpin(self, remote: Remote) -> bool:
        """A node with peers only on its LAN learns its outside address by sending to theirs."""
        return remote.on_lan and not remote.hidden and self._own.outside_unknown

    def _proved(self, remote: Remote, address: str, endpoint: Endpoint, now: float) -> None:
        endpoint.challenge, endpoint.proved, endpoint.heard_at = 0, True, now
        if address == remote.current:
            rival, remote.rival, remote.failing = remote.rival, "", False
            if rival and remote.outranks_current(rival):
                self._use(remote, rival)
        elif not remote.current or (remote.failing and remote.outranks_current(address)):
            self._use(remote, address)
        elif not remote.rival or remote.rank(address) < remote.rank(remote.rival):
            remote.rival = address
            remote.rival_wins_at = now + RIVAL_WAIT_S + 2 * (now - endpoint.challenged_at)
            self._active[remote] = None
            self._test_current(remote, now)

    def _test_current(self, remote: Remote, now: float) -> None:
        if now < remote.rival_wins_at:
            self._challenge(remote, remote.current, now)
        else:
            self._use(remote, remote.rival)

    def _use(self, remote: Remote, address: str) -> None:
        old, new = remote.endpoints.get(remote.current), remote.endpoints.get(address)
        moved = False
        if old and new and old is not new and (address == remote.rival or remote.failing):
            moved = new.first_seen_at > old.heard_at or host_of(address) != host_of(remote.current)
        if address != remote.current:
            remote.restart_rounds(0.0)
        remote.current, remote.rival, remote.failing = address, "", False
        remote.ever_proved = True
        if remote.member is None:
            return
        if address:
            self.peers[remote.name] = Peer(remote.name, remote.session, address)
        else:
            del self.peers[remote.name]
            self._own.record_report(remote.name, "")
        self.changes.append(AddressChange(remote.name, moved))

    def _expire(self, remote: Remote, now: float) -> None:
        """An advertised address stays proved, unless a NAT on the way may forget the pair."""
        lasting = remote.member and not self.behind_nat(remote.name) and remote.member.address
        for address, endpoint in list(remote.endpoints.items()):
            used_at = max(endpoint.heard_at, 0 if endpoint.proved else endpoint.challenged_at)
            if now - used_at > MAPPING_LIFE_S and address not in (lasting, remote.rival):
                if address == remote.current:
                    self._use(remote, remote.rival)
                del remote.endpoints[address]
        if remote.member is None and not remote.endpoints:
            del self._remotes[remote.name, remote.session]
            self._active.pop(remote, None)
