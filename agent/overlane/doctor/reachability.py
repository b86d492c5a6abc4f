"""Whether this node and each member reach one another, over UDP and over TCP."""

import asyncio
from contextlib import suppress
from typing import NamedTuple

from overlane.doctor.finding import Check, Finding, join_names
from overlane.doctor.nat import NAT_CAUSES, report_exposure, report_ways
from overlane.errors import OverlaneError, UnreachableError
from overlane.mesh.node import Node
from overlane.mesh.reached import how_reached
from overlane.mesh.view import View
from overlane.transport.rpc import Rpc
from overlane.transport.tcp_port import TcpPort
from overlane_protocol import calls
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import Status
from overlane_protocol.reach import Way

DIAL_TIMEOUT_S = 3.0  # a firewall that drops packets delays the report by this much
MAX_CONCURRENT_PEERS = 64  # each has a connection and a TLS handshake of its own


class Transports(NamedTuple):
    """Whether one node reaches another, by transport. None: not tried."""

    udp: bool | None
    tcp: bool | None

    @property
    def blocked(self) -> str:
        return " and ".join(x for x, up in zip(("UDP", "TCP"), self, strict=True) if up is False)


class PeerReachability(NamedTuple):
    """What works from this node to a peer (`out`), and from the peer to this node (`back`)."""

    peer: Node
    out: Transports
    back: Transports


class ReachabilityCheck:
    """Dials each peer and has it dial back, and answers the same calls from peers."""

    def __init__(self, view: View, gossip: Gossip, tcp_port: TcpPort, rpc: Rpc) -> None:
        self._view = view
        self._gossip = gossip
        self._tcp_port = tcp_port
        self._rpc = rpc
        self._slots = asyncio.Semaphore(MAX_CONCURRENT_PEERS)
        self._searching = asyncio.Lock()
        rpc.serve(calls.PING, lambda caller, _: None)
        rpc.serve(calls.DIAL_BACK, lambda caller, _: self._dial(caller))

    async def check(self) -> list[Finding]:
        view, check = self._view, Check("reachability")
        peers = [node for _, node in sorted(view.nodes.items()) if node.name != view.name]
        me, present = view.nodes[view.name], {p.name: p for p in peers if p.member.present}
        reached = {name: how_reached(view, peer) for name, peer in present.items()}
        report_exposure(check, me)
        report_ways(check, reached, present)
        worth_trying = (p for p in present.values() if reached[p.name].cause not in NAT_CAUSES)
        results = await asyncio.gather(*map(self._probe, worth_trying))
        unreachable = self._check_own_address(check, results)
        for result in results:
            if result.out.blocked or (result.back.blocked and not unreachable):
                self._report_blocked(check, result)
        for peer in peers:
            if peer.member.status is Status.DEAD:
                message = f"{peer.name} is dead: no member reaches it at {peer.member.address}."
                advice = "Start its agent; if that runs, run `overlane doctor` there."
                check.add("failure", message, advice)
        fully_open = {r.peer.name for r in results if all((*r.out, *r.back))}
        if plain := [name for name in fully_open if view.way(me.name, name) is Way.DIRECT]:
            check.add("ok", f"Both ways are open, over UDP and TCP, to {join_names(plain)}.")
        unblocked = {r.peer.name for r in results if not (r.out.blocked or r.back.blocked)}
        if untried := unblocked - fully_open:  # just joined, or not among a large overlay's probes
            check.add("skipped", f"Not every way to and from {join_names(untried)} has been tried.")
        return check.or_ok("This node has no peers.")

    async def _probe(self, peer: Node) -> PeerReachability:
        me, link = self._view.name, self._gossip.pinger.links.get(peer.name)
        if link is None and self._gossip.traversal.behind_nat(peer.name):  # it takes a punch first
            return PeerReachability(peer, Transports(None, None), Transports(None, None))
        async with self._slots:
            tcp_out, tcp_back = await self._dial(peer.name), None
            if path := (me, peer.name) if tcp_out else await self._detour(peer.name):
                with suppress(OverlaneError):
                    tcp_back = await self._rpc.call(
                        peer.name, calls.DIAL_BACK, None, path=path, timeout_s=2 * DIAL_TIMEOUT_S
                    )
        link = self._gossip.pinger.links.get(peer.name)
        udp_out = link.up if link and (link.up or link.down) else None
        udp_back = peer.links[me] is not None if me in peer.links else None
        return PeerReachability(peer, Transports(udp_out, tcp_out), Transports(udp_back, tcp_back))

    async def _detour(self, name: str) -> tuple[str, ...] | None:
        """A path that avoids the direct link. Searches of the graph take turns on the loop."""
        route = self._view.router().route(name)
        if route and len(route.path) == 2:
            async with self._searching:
                await asyncio.sleep(0)
                route = self._view.router({frozenset(route.path)}).route(name)
        return route.path if route else None

    async def _dial(self, name: str) -> bool:
        """On a channel of its own: a warm one may be older than a firewall's rule."""
        self._gossip.tcp_checks.doubt(name)  # so that a port that was opened since is found
        try:
            channel = self._tcp_port.dial((self._view.name, name), "")
        except UnreachableError:
            return False
        try:
            await self._rpc.call_on(channel, calls.PING, None, DIAL_TIMEOUT_S)
        except OverlaneError as error:
            return not isinstance(error, UnreachableError)  # an older agent's "no" is an answer
        finally:
            channel.close("the check is over")
        return True

    def _check_own_address(self, check: Check, results: list[PeerReachability]) -> bool:
        """If this node reaches peers but none reaches it, the fault is at this end."""
        inbound = Transports(
            _inbound_works([(r.out.udp, r.back.udp) for r in results]),
            _inbound_works([(r.out.tcp, r.back.tcp) for r in results]),
        )
        me, own = self._view.nodes[self._view.name], self._gossip.own_address
        if own.advertised and (linked := {r.peer.name for r in results if r.out.udp}):
            # Traffic gets through all the same, to the address that this node sends from.
            elsewhere = linked <= own.reports.keys()
            inbound = Transports(inbound.udp and not elsewhere, inbound.tcp and not me.hidden)
        if inbound.blocked:
            address = me.member.address
            check.add(
                "failure",
                f"No peer reaches this node's advertised address {address} over {inbound.blocked}.",
                "Leave `advertise` out, or set it to an address that peers can reach, and open or "
                "forward its port for both UDP and TCP.",
            )
        return bool(inbound.blocked)

    def _report_blocked(self, check: Check, result: PeerReachability) -> None:
        view, peer = self._view, result.peer
        me = view.nodes[view.name]
        faults = "; ".join(
            f"{a.name} cannot reach {b.name} at {b.member.address} over {transports.blocked}"
            for a, b, transports in ((me, peer, result.out), (peer, me, result.back))
            if transports.blocked
        )
        advice = "Check `advertise` on the node that is not reached, and the firewalls between."
        if detour := view.router({frozenset((view.name, peer.name))}).route(peer.name):
            via = ", ".join(detour.path[1:-1])
            check.add("warning", f"{faults}. Lanes can go through {via}.", advice)
        else:
            check.add("failure", f"{faults}. No relay joins them.", advice)


def _inbound_works(pairs: list[tuple[bool | None, bool | None]]) -> bool | None:
    """From (out, back) pairs. False only if a peer that this node reaches cannot reach it."""
    if any(back for _, back in pairs):
        return True
    return False if (True, False) in pairs else None
