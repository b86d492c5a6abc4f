"""A lane's UDP flows at its ingress: one for each socket of its client."""

import math
import time
from collections import OrderedDict
from collections.abc import Callable
from functools import partial

from overlane.lanes.lane import Lane
from overlane.lanes.reservations import Reservation
from overlane.lanes.udp_flows import UdpFlows
from overlane.runtime.datagrams import DatagramPort, UdpSource
from overlane_protocol.recovery import RateCheck

ONE_WAY_S = 600.0  # for so long, replies alone keep the lane of a silent client
# A flow that is owed a reply is kept so long, however short its `udp_idle_s`. It covers a slow DNS
# lookup from across the globe; more would hold the lanes of clients that expect no reply.
REPLY_WITHIN_S = 3.0


def _has_connection(lane: Lane, reservation: Reservation) -> bool:
    return any(each.reservation is reservation for each in lane.connections)


def _serves_connections(lane: Lane, old: Reservation) -> bool:
    """Whether a former host still has the client's TCP side. A lost one has no `flows_until`."""
    return bool(old.flows_until) and not old.revoked_by and _has_connection(lane, old)


def _reservation_for_new_flow(lane: Lane) -> Reservation:
    """The lane's own, unless all of the client's connections stayed behind when it moved."""
    for old in reversed(lane.old_reservations):
        if _serves_connections(lane, old) and not _has_connection(lane, lane.reservation):
            return old
    return lane.reservation


class Flow:
    """One client socket's datagrams. It moves with its lane, once its old host has drained it."""

    def __init__(self, lane: Lane, udp: UdpFlows, reply: Callable[[bytes], None]) -> None:
        self.sent_at = self.used_at = time.monotonic()
        self.answered = False  # by its present host; until then it has nothing to stay for
        self._replies_owed = 0
        self._lane = lane
        self._reservation = _reservation_for_new_flow(lane)
        self._udp = udp
        self._reply = reply
        self._rate = RateCheck()
        self._id = udp.add_client(self._replied)

    def send(self, data: bytes) -> None:
        now = self.sent_at = self.used_at = self._lane.used_at = time.monotonic()
        if self._reservation is not self._lane.reservation and not self._stays(now):
            self._reservation, self.answered = self._lane.reservation, False
        self._reservation.flow_used_at = now
        self._replies_owed += 1
        self._udp.send(self._reservation.id, self._id, self._rate, data)

    def is_idle(self, idle_s: float, now: float) -> bool:
        awaits_reply = self._replies_owed and now - self.sent_at < REPLY_WITHIN_S
        return now - self.used_at > idle_s and not awaits_reply

    def end_at_host(self) -> None:
        self._udp.end_at_host(self._reservation.id, self._id)

    def close(self) -> None:
        self._udp.remove_client(self._id)

    def _stays(self, now: float) -> bool:
        old = self._reservation
        return (self.answered and old.keeps_flows(now)) or _serves_connections(self._lane, old)

    def _replied(self, data: bytes) -> None:
        if (now := time.monotonic()) - self.sent_at < ONE_WAY_S:
            self.used_at = self._lane.used_at = self._reservation.flow_used_at = now
        self.answered = True
        if self._replies_owed:
            self._replies_owed -= 1
        self._reply(data)


class LaneFlows:
    """Owns the flows of one lane, until it closes. Beyond `limit`, the longest silent one ends."""

    def __init__(self, lane: Lane, udp: UdpFlows, limit: int) -> None:
        self._lane = lane
        self._udp = udp
        self._limit = limit
        self._flows: OrderedDict[UdpSource, Flow] = OrderedDict()  # the longest silent first
        lane.cleanups.append(self._close)

    def __len__(self) -> int:
        return len(self._flows)

    @property
    def oldest_use(self) -> float:
        return min((flow.used_at for flow in self._flows.values()), default=math.inf)

    def begin(self, sender: UdpSource, port: DatagramPort) -> None:
        if len(self._flows) >= self._limit:
            self.end(next(iter(self._flows)))
        self._flows[sender] = Flow(self._lane, self._udp, partial(port.reply, sender))

    def send(self, sender: UdpSource, data: bytes) -> bool:
        """False if the sender has no flow."""
        if (flow := self._flows.get(sender)) is None:
            return False
        self._flows.move_to_end(sender)
        flow.send(data)
        return True

    def senders(self, chosen: Callable[[Flow], bool]) -> list[UdpSource]:
        return [sender for sender, flow in self._flows.items() if chosen(flow)]

    def end(self, sender: UdpSource) -> None:
        flow = self._flows.pop(sender)
        flow.close()
        flow.end_at_host()

    def _close(self) -> None:
        """The host ends its side when the reservation is released."""
        while self._flows:
            self._flows.popitem()[1].close()
