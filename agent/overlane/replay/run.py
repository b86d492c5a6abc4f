"""One replay: period by period, a plan and then the arrivals that it could not know of."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from overlane.planner.hours import SLOTS
from overlane.replay.arrivals import arrivals
from overlane.replay.overlay import VirtualOverlay
from overlane.replay.planner import VirtualPlanner
from overlane.replay.references import References, lease_sizes
from overlane.replay.result import Period, ReplayResult, ServiceTotals
from overlane.replay.scenario import Scenario
from overlane.replay.traffic import Traffic

Progress = Callable[[float], None]  # gets the share that is done


def replay(scenario: Scenario, seed: int = 0, progress: Progress = lambda _: None) -> ReplayResult:
    """The same scenario and seed give the same result, unless a solver runs out of time."""
    return asyncio.run(_Replay(scenario, seed).run(progress))


class _Replay:
    """Owns virtual time, and what each period cost."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._scenario = scenario
        self._overlay = VirtualOverlay(scenario)
        self._planner = VirtualPlanner(scenario, self._overlay)
        self._traffic = Traffic(scenario, self._overlay, self._planner)
        self._arrivals = arrivals(scenario.traces, seed)
        self._next = next(self._arrivals, None)

    async def run(self, progress: Progress) -> ReplayResult:
        scenario, traffic, every_s = self._scenario, self._traffic, self._scenario.config.every_s
        count = max(1, math.ceil(scenario.duration_s / every_s - 1e-9))
        edges_s = np.minimum(np.arange(count + 1) * every_s, scenario.duration_s)
        first = min(math.ceil(scenario.warm_up_s / every_s - 1e-9), count - 1)
        references, periods = References(scenario, edges_s, first), list[Period]()
        offered, refused = Counter[str](), Counter[str]()
        for n in range(count):
            start_s, end_s = edges_s[n : n + 2].tolist()
            periods.append(await self._period(start_s, end_s, float(references.erlangs[n])))
            if n >= first:
                offered, refused = offered + traffic.arrivals, refused + traffic.refused
            references.add_period()
            progress((n + 1) / count)
            await asyncio.sleep(0)  # an interrupt cancels the task here
        hindsight, fixed = references.results()
        services = scenario.services.items()
        return ReplayResult(
            cost=sum(period.cost for period in periods[first:]),
            blocking=refused.total() / max(offered.total(), 1),
            revenue=sum((offered[name] - refused[name]) * (x.charge or 0) for name, x in services),
            services={
                name: ServiceTotals(
                    arrivals=offered[name],
                    refused=refused[name],
                    blocking=refused[name] / max(offered[name], 1),
                    max_blocking=service.max_blocking,
                )
                for name, service in services
            },
            hindsight=hindsight,
            fixed=fixed,
            periods=periods,
        )

    async def _period(self, start_s: float, end_s: float, erlangs: float) -> Period:
        scenario, planner, traffic = self._scenario, self._planner, self._traffic
        traffic.arrivals.clear()
        traffic.refused.clear()
        actions, used = planner.actions, traffic.cost_of_use(start_s)
        if start_s:
            await planner.plan(start_s, traffic.lanes())
        for slot_end_s in self._slot_ends_s(start_s, end_s):
            await self._run_until(slot_end_s)
            for log in planner.logs.values():
                await log.end_interval(slot_end_s, slot_end_s)
        await self._run_until(end_s)
        # Within a period capacity is only added, so what it ends with is what it pays for.
        leases, awake = self._overlay.leases, sorted(scenario.nodes.keys() - self._overlay.standby)
        sizes = {n: x.capacity_mbps for n, x in leases.items() if x.capacity_mbps is not None}
        per_hour = sum(scenario.nodes[name].cost.per_hour for name in awake)
        per_hour += sum(mbps * leases[name].cost_per_mbps_hour for name, mbps in sizes.items())
        hours = (end_s - start_s) / scenario.config.hour_s
        return Period(
            start_s=start_s,
            leases=lease_sizes(leases.keys(), sizes),
            awake=awake,
            arrivals=traffic.arrivals.total(),
            refused=traffic.refused.total(),
            erlangs=erlangs,
            cost=per_hour * hours + traffic.cost_of_use(end_s) - used,
            actions=planner.actions - actions,
        )

    def _slot_ends_s(self, start_s: float, end_s: float) -> Iterable[float]:
        """Those within the period. The next plan ends the interval that it finds open."""
        slot_s = self._scenario.config.hour_s / SLOTS
        numbers = range(math.floor(start_s / slot_s + 1e-6) + 1, math.ceil(end_s / slot_s - 1e-6))
        return (number * slot_s for number in numbers)

    async def _run_until(self, end_s: float) -> None:
        while self._next and self._next[0] < end_s:
            await self._traffic.offer(*self._next)
            self._next = next(self._arrivals, None)
        self._traffic.advance(end_s)
