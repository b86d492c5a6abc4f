"""Asks for the direct links that lanes could use, since a large overlay tries only a few."""

from overlane.lanes.ingress import Ingress, Refusal
from overlane.lanes.lane import Lane
from overlane.mesh.view import View
from overlane_protocol.pinger import Pinger

TRIED_PER_REFUSAL = 4  # a try through NAT costs both ends and a home a dozen packets


class DirectLinks:
    """Has the pinger try the host of a relayed lane, and hidden hosts that seemed too far."""

    def __init__(self, ingress: Ingress, view: View, pinger: Pinger) -> None:
        self._view = view
        self._pinger = pinger
        ingress.lane_opened.subscribe(self._opened)
        ingress.lane_refused.subscribe(self._refused)

    def _opened(self, lane: Lane, took_s: float) -> None:
        if len(lane.path) > 2:
            self._pinger.track(lane.path[-1])

    def _refused(self, refusal: Refusal) -> None:
        too_far = (name for name, cause in refusal.causes.items() if cause == "sla")
        untried = (self._view.nodes.get(x) for x in too_far if x not in self._pinger.links)
        for node in [node for node in untried if node and node.hidden][:TRIED_PER_REFUSAL]:
            self._pinger.track(node.name)
