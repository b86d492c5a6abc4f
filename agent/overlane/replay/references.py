"""The two plans that a replay is measured against. Both know the true demand."""

from collections.abc import Mapping, Sequence, Set

import numpy as np

from overlane.errors import OverlaneError
from overlane.planner.decision.paths import CandidatePaths
from overlane.planner.decision.pools import LeasePools
from overlane.planner.decision.problem import SteeringProblem
from overlane.planner.decision.stream import Stream, blocking_limit, mean_blocking
from overlane.planner.decision.target import Target
from overlane.planner.kinds import is_solved
from overlane.planner.snapshot import StreamKey
from overlane.policy.arrays import Floats
from overlane.replay.arrivals import true_demand
from overlane.replay.planner import first_snapshot, solve
from overlane.replay.result import LeaseSize, Provision, Reference
from overlane.replay.scenario import Scenario


class References:
    """Works out hindsight one period at a time, and the fixed plan from all of them."""

    def __init__(self, scenario: Scenario, edges_s: Floats, first_counted: int) -> None:
        self._snapshot = first_snapshot(scenario)
        self._paths = CandidatePaths(self._snapshot)
        self._demand = true_demand(scenario.traces, edges_s)
        self._hours = np.diff(edges_s) / scenario.config.hour_s
        self._counted = slice(first_counted, None)
        rates, self.erlangs = np.sum(list(self._demand.values()), axis=0)
        self._arrivals = (rates * self._hours)[self._counted]
        streams = self._streams(self._counted)
        self._fixed = self._cheapest(list(streams.values()))
        self._fixed_splits = {key: self._fixed.splits.get(x, ()) for key, x in streams.items()}
        self._hourly: dict[bytes, tuple[Provision, Provision]] = {}  # many periods are alike
        self._periods: list[tuple[Provision, Provision]] = []

    def add_period(self) -> None:
        n = len(self._periods)
        key = np.array([each[:, n] for each in self._demand.values()], np.float32).tobytes()
        if key not in self._hourly:
            self._hourly[key] = self._for_an_hour(self._streams(slice(n, n + 1)))
        hindsight, fixed = (
            each.model_copy(update={"cost": each.cost * float(self._hours[n])})
            for each in self._hourly[key]
        )
        self._periods.append((hindsight, fixed))

    def results(self) -> tuple[Reference, Reference]:
        hindsight, fixed = (list(each) for each in zip(*self._periods, strict=True))
        return self._with_totals(hindsight), self._with_totals(fixed)

    def _with_totals(self, periods: list[Provision]) -> Reference:
        counted = periods[self._counted]
        refused = float(self._arrivals @ [period.blocking for period in counted])
        blocking = refused / float(self._arrivals.sum()) if refused else 0.0
        cost = sum(period.cost for period in counted)
        return Reference(cost=cost, blocking=blocking, periods=periods)

    def _for_an_hour(self, streams: Mapping[StreamKey, Stream]) -> tuple[Provision, Provision]:
        best, fixed = self._cheapest(list(streams.values())), self._fixed
        splits = {x: self._fixed_splits[key] for key, x in streams.items() if x in best.splits}
        pools = LeasePools(self._snapshot.leases, splits)
        as_fixed = Target(self._snapshot, splits, pools, fixed.awake, fixed.sizes, {})
        return _provision(best, streams), _provision(as_fixed, streams)

    def _streams(self, periods: slice) -> dict[StreamKey, Stream]:
        """Each of those periods is a scenario."""
        config, streams = self._snapshot.config, {}
        weights = self._hours[periods] / self._hours[periods].sum()
        for (ingress, name), (rates, erlangs) in self._demand.items():
            service, rate = self._snapshot.services[name], float(rates[periods] @ weights)
            holding_s = float(erlangs[periods] @ weights) / rate if rate else config.hour_s
            streams[ingress, name] = Stream(
                ingress,
                service,
                erlangs[periods],
                weights,
                holding_s / config.hour_s,
                blocking_limit(service, config),
            )
        return streams

    def _cheapest(self, streams: Sequence[Stream]) -> Target:
        problem = SteeringProblem(self._snapshot, streams, self._paths, from_scratch=True)
        result = solve(problem.as_file(), self._snapshot.config.time_limit_s)
        if not is_solved(result):
            raise OverlaneError(f"No plan was found to compare with: {result['reason']}")
        return Target.of(self._snapshot, problem, result)


def _provision(target: Target, streams: Mapping[StreamKey, Stream]) -> Provision:
    blocking = target.blocking(target.sizes)
    return Provision(
        leases=lease_sizes(target.snapshot.leases.keys(), target.sizes),
        awake=sorted(target.awake),
        cost=target.cost_per_hour(target.awake, target.sizes, blocking),
        blocking=mean_blocking(blocking, streams.values()),
    )


def lease_sizes(names: Set[str], sizes: Mapping[str, float]) -> list[LeaseSize]:
    ends = ((name.partition("/")[::2], sizes.get(name)) for name in names)
    return [LeaseSize(between=between, capacity_mbps=mbps) for between, mbps in ends]
