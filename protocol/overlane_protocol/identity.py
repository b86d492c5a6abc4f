"""This node's own entry: refuting rumours, and settling who has the name.

Another run under our name is either our former self or a second live agent. We probe it. If it is
silent we take the name over with a higher generation; if it answers, the older run keeps the name.
"""

from overlane_protocol.detector import Detector
from overlane_protocol.messages import Member, Ping, Status
from overlane_protocol.outbox import Outbox
from overlane_protocol.replica import Replica

CONTEST_ROUNDS = 6
CONTEST_ROUND_S = 0.25


class Identity:
    def __init__(self, replica: Replica, detector: Detector, outbox: Outbox) -> None:
        self.rival: Member | None = None
        self.lost_to: Member | None = None
        self._replica = replica
        self._detector = detector
        self._outbox = outbox
        self._rounds_left = 0
        self._next_round_at = 0.0

    def rumoured(self, rumour: Member) -> None:
        me = self._replica.me
        if not me.present or self.lost_to:
            return
        if rumour.session == me.session:
            if rumour.supersedes(me):
                self._detector.health.worsen()
                self.announce(me._replace(incarnation=rumour.incarnation + 1))
        elif rumour.generation >= me.generation:
            if not rumour.present or rumour.address == me.address:
                self._take_over(rumour)
            else:
                if self.rival is None:
                    self._rounds_left = CONTEST_ROUNDS
                self.rival = rumour

    def sighted(self, session: bytes, older: bool) -> None:
        """A run under our name has just answered a ping."""
        if self.rival is None or self.rival.session != session:
            return
        if older:
            self.lost_to, self.rival = self.rival, None
        else:
            self._take_over(self.rival)

    def tick(self, now: float) -> None:
        if self.rival is None or now < self._next_round_at:
            return
        if not self._rounds_left:
            self._take_over(self.rival)
            return
        self._rounds_left -= 1
        self._next_round_at = now + CONTEST_ROUND_S
        self._outbox.send(self.rival.peer, Ping(0, self._replica.digest.summary))
        self._detector.ask_neighbours(self.rival.name)

    def announce(self, me: Member) -> None:
        self._replica.put_member(me)
        self._detector.spreader.broadcast(me)

    def _take_over(self, former: Member) -> None:
        self.rival = None
        me = self._replica.me
        generation = max(me.generation, former.generation + 1)
        self.announce(me._replace(generation=generation, status=Status.ALIVE))
        for record in self._replica.records[me.name].values():
            self._detector.spreader.broadcast(record)
