"""Which host suits the most ingresses, for an instance that all of them must share."""

import heapq
import math
import time
from collections.abc import Callable, Collection, Iterable
from functools import partial

from overlane.mesh.base_view import BaseView
from overlane.model.catalog import Service
from overlane.policy.rerouting import admissible_ms
from overlane.policy.routing import Router
from overlane.policy.selection import coverage_rank, rendezvous_rank
from overlane.runtime.slices import Slicer, in_slices

MAX_INGRESSES = 64  # each costs a search of the graph; beyond so many, a sample stands for all
STALE_S_PER_NODE = 0.02  # a large overlay always has a link changing, and its searches are long
SMALL_OVERLAY = 50  # nodes, up to which every change is followed at once


class Coverage:
    """Ranks hosts by their round trips from other ingresses, which it caches."""

    def __init__(
        self,
        view: BaseView,
        clock: Callable[[], float] = time.monotonic,
        slices: Slicer = in_slices,
    ) -> None:
        self._view = view
        self._clock = clock
        self._slices = slices
        self._rtt_ms: dict[tuple[str, str], dict[str, float]] = {}  # by ingress and protocol
        self._cleared_at = -math.inf
        self._links_changed = False
        view.links_changed.subscribe(self._note_change)

    async def rank(
        self, service: Service, hosts: Iterable[str], ingresses: Collection[str] = ()
    ) -> dict[str, tuple[int, float]]:
        """Each host's rank, of which the least is best. With no `ingresses`, all of them count."""
        self._drop_stale()
        sample = heapq.nsmallest(
            MAX_INGRESSES, ingresses or self._all_ingresses(), partial(rendezvous_rank, "ingress")
        )
        rows = [self._from(name, service.protocol) async for name in self._slices(sample)]
        bound_ms = admissible_ms(service.max_rtt_ms)
        return {
            host: coverage_rank((row[host] for row in rows if host in row), bound_ms)
            async for host in self._slices(hosts)
        }

    def _all_ingresses(self) -> list[str]:
        view = self._view
        in_service = (node for node in view.present() if node.name not in view.out_of_service)
        return [node.name for node in in_service if node.profile and node.profile.role != "relay"]

    def _from(self, ingress: str, protocol: str) -> dict[str, float]:
        if (ingress, protocol) not in self._rtt_ms:
            router = Router(self._view.graph, ingress, self._view.accepts_transit, protocol)
            self._rtt_ms[ingress, protocol] = router.least_rtts_ms()
        return self._rtt_ms[ingress, protocol]

    def _note_change(self) -> None:
        self._links_changed = True

    def _drop_stale(self) -> None:
        now, nodes = self._clock(), len(self._view.nodes)
        kept_s = STALE_S_PER_NODE * nodes if nodes > SMALL_OVERLAY else 0
        if self._links_changed and now - self._cleared_at >= kept_s:
            self._rtt_ms, self._cleared_at, self._links_changed = {}, now, False
