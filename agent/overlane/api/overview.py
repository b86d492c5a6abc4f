"""The route that gathers what only each ingress knows, for the web page to draw."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import islice

from aiohttp import web

from overlane.api.routes import route
from overlane.lanes.ingress import Ingress
from overlane.lanes.lane import Lane
from overlane.lanes.sla_monitor import SlaTime
from overlane.mesh.view import View
from overlane.runtime.events import EventLog
from overlane.runtime.slices import in_slices
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.lanes import IngressReport, LaneGroup, RecentSla, Refusals

CALL_TIMEOUT_S = 1.5  # the page waits this long for a member that does not answer
CACHE_S = 1.0  # so that many open pages cost the overlay no more calls than one
MAX_REASONS = 12  # a refusal has one for each node, which would swell a large report


class Overview(IngressReport):
    """The reports of all ingresses, merged."""

    down: list[tuple[str, str]]  # links between present members
    silent: list[str]  # members whose lanes and refusals are missing


class OverviewRoutes:
    """Gathers the lanes and refusals that only each ingress knows, and reports this node's."""

    def __init__(
        self, view: View, rpc: Rpc, ingress: Ingress, sla: Mapping[str, SlaTime], events: EventLog
    ) -> None:
        self._sla_times = sla
        self._view = view
        self._rpc = rpc
        self._ingress = ingress
        self._events = events
        self._gathering = asyncio.Lock()
        self._latest: Overview | None = None
        self._stale_at = 0.0
        rpc.serve(calls.REPORT_INGRESS, self._report)

    @route("GET", "/v1/overview")
    async def overview(self, request: web.Request) -> Overview:
        """Every ingress's lanes by path, refusals by cause, and the links that are down."""
        async with self._gathering:
            if self._latest is None or time.monotonic() >= self._stale_at:
                self._latest = await self._gather()
                self._stale_at = time.monotonic() + CACHE_S
            return self._latest

    async def _gather(self) -> Overview:
        answers, failures = await self._rpc.call_all(
            calls.REPORT_INGRESS, None, timeout_s=CALL_TIMEOUT_S
        )
        reports = [answers[name] for name in sorted(answers)]
        return Overview(
            lanes=[group for report in reports for group in report.lanes],
            refusals=await _merge_refusals(each for report in reports for each in report.refusals),
            sla=[each for report in reports for each in report.sla],
            down=_down_links(self._view),
            silent=sorted(failures),
        )

    async def _report(self, caller: str, _: None) -> IngressReport:
        last = {
            (event["service"], event["cause"]): {
                "time": event["time"],
                "ingress": self._view.name,
                "reasons": dict(islice(event["reasons"].items(), MAX_REASONS)),
            }
            for event in self._events.recent
            if event["kind"] == "refusal"
        }
        refusals = [
            Refusals(service=service, cause=cause, count=count, **last.get((service, cause), {}))
            async for (service, cause), count in in_slices(list(self._ingress.refused.items()))
        ]
        lanes = await _group_lanes(list(self._ingress.lanes.values()))
        sla = []
        async for name, times in in_slices(list(self._sla_times.items())):
            within_s, lane_s = times.recent.sums(time.monotonic())
            if lane_s:
                sla.append(RecentSla(service=name, within_s=within_s, lane_s=lane_s))
        return IngressReport(lanes=lanes, refusals=refusals, sla=sla)


async def _group_lanes(lanes: Iterable[Lane]) -> list[LaneGroup]:
    groups = defaultdict(list)
    async for lane in in_slices(lanes):
        groups[lane.service.name, lane.path].append(lane)
    return [
        LaneGroup(
            service=service,
            path=path,
            count=len(alike),
            violating=sum(lane.violating for lane in alike),
            rtt_ms=round(max(lane.rtt_ms for lane in alike), 3),
            p99_ms=max(filter(None, (lane.quality.p99_ms for lane in alike)), default=None),
        )
        async for (service, path), alike in in_slices(sorted(groups.items()))
    ]


async def _merge_refusals(refusals: Iterable[Refusals]) -> list[Refusals]:
    totals: dict[tuple[str, str], Refusals] = {}
    async for each in in_slices(sorted(refusals, key=lambda each: each.time)):
        if earlier := totals.get((each.service, each.cause)):
            each.count += earlier.count
        totals[each.service, each.cause] = each
    return [total for _, total in sorted(totals.items())]


def _down_links(view: View) -> list[tuple[str, str]]:
    down = {
        (min(node.name, peer), max(node.name, peer))
        for node in view.present()
        for peer, quality in node.links.items()
        if quality is None and view.is_present(peer) and node.can_link_to(view.nodes[peer])
    }
    return sorted(down)
