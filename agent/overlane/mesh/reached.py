"""Says how this node reaches a member and, if that is through relays, why."""

from typing import Literal, NamedTuple

from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.policy.routing import Route
from overlane_protocol.reach import Exposure

Cause = Literal[
    "symmetric_nat", "tcp_only", "port", "nat", "udp_only", "down", "untried", "slow", "lossy"
]

EXPOSURES = {
    Exposure.OPEN: "is open to its peers",
    Exposure.ONE_TO_ONE_NAT: "is behind one-to-one NAT",
    Exposure.FIREWALL: "is behind a firewall",
    Exposure.NAT: "is behind NAT",
    Exposure.SYMMETRIC_NAT: "is behind symmetric NAT",
    Exposure.TCP_ONLY: "can only dial out, by TCP",
}


class Reached(NamedTuple):
    """The way that calls, and TCP lanes with no SLA, take to one member."""

    way: str  # a `Way` in lower case, or "self", "relayed" or "none"
    via: tuple[str, ...] = ()
    cause: Cause | None = None  # of its not being direct
    why: str | None = None  # the same, for people


def how_reached(view: View, node: Node) -> Reached:
    if node.name == view.name:
        return Reached("self")
    if not node.member.present:
        return Reached("none")
    route = view.router().route(node.name)
    if route and len(route.path) == 2:
        return Reached(view.way(view.name, node.name).name.lower())
    cause, why = _why_not_direct(view, node, route)
    return Reached("relayed" if route else "none", route.path[1:-1] if route else (), cause, why)


def _why_not_direct(view: View, node: Node, route: Route | None) -> tuple[Cause, str]:
    me, link = view.nodes[view.name], view.graph.get(view.name, {}).get(node.name)
    if link and route and not link.udp_only:
        if link.loss > route.loss:
            return "lossy", f"the direct link loses {link.loss:.0%}"
        return "slow", f"the direct link takes {link.rtt_ms:.0f} ms"
    if link:
        return "udp_only", "the direct link passes no TCP"
    if node.name not in me.links and me.name not in node.links:
        return "untried", "no direct link has been tried"
    worse, other = sorted((node, me), key=lambda end: end.reach.exposure, reverse=True)
    exposure = worse.reach.exposure
    if exposure is Exposure.TCP_ONLY and not other.hidden:
        return "port", f"{worse.name} {EXPOSURES[exposure]}, and not to {other.member.address}"
    if not other.hidden:
        return "down", "the direct link is down"
    if exposure < Exposure.SYMMETRIC_NAT:
        return "nat", "hole punching has not got through; one end may be behind symmetric NAT"
    why = f"{worse.name} {EXPOSURES[exposure]}, and {other.name} is hidden too"
    return ("tcp_only" if exposure is Exposure.TCP_ONLY else "symmetric_nat"), why
