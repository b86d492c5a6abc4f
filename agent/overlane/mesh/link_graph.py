"""The graph of usable links, from what each present node has published."""

from collections.abc import Set

from overlane.policy.routing import Link
from overlane_protocol.link import Links


class LinkGraph:
    """Owns the view's graph. A node's new record costs only that node's edges."""

    def __init__(self) -> None:
        self._udp_only: dict[str, Set[str]] = {}  # by node: the peers that its TCP does not reach
        self._reports: dict[str, Links] = {}
        self._reported_by: dict[str, set[str]] = {}  # the nodes whose reports name a node
        # It changes in place, so work that spans an `await` must copy what it walks.
        self.edges: dict[str, dict[str, Link]] = {}

    def update(self, node: str, links: Links | None, udp_only: Set[str] = frozenset()) -> None:
        """Replaces a node's report. With None the node has gone."""
        for peer in self._reports.pop(node, ()):
            self._reported_by[peer].remove(node)
            if not self._reported_by[peer]:
                del self._reported_by[peer]
        for peer in self.edges.pop(node, ()):
            del self.edges[peer][node]
        self._udp_only.pop(node, None)
        if links is None:
            return
        self._reports[node], self._udp_only[node], self.edges[node] = links, udp_only, {}
        for peer in links:
            self._reported_by.setdefault(peer, set()).add(node)
        for peer in sorted({*links, *self._reported_by.get(node, ())} - {node}):
            if peer in self._reports and (link := self._link(node, peer)):
                self.edges[node][peer] = self.edges[peer][node] = link

    def _link(self, a: str, b: str) -> Link | None:
        """A link is usable if one end at least has measured it, and neither calls it down."""
        out = self._reports[a].get(b, self._reports[b].get(a))
        back = self._reports[b].get(a, out)
        if out is None or back is None:
            return None
        udp_only = b in self._udp_only[a] or a in self._udp_only[b]
        # A busy end measures its own delays too, so the lower figure is the truer.
        return Link(min(out.rtt_ms, back.rtt_ms), (out.loss + back.loss) / 2, udp_only)
