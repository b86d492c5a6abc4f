"""What the overlay should come to, once its lanes have followed the preferences."""

from collections import defaultdict
from collections.abc import Mapping, Set
from dataclasses import dataclass

from overlane.planner.decision.paths import Candidate
from overlane.planner.decision.pools import LeasePools, Split
from overlane.planner.decision.problem import SteeringProblem
from overlane.planner.decision.sizing import blocking_at_nodes
from overlane.planner.decision.stream import Stream
from overlane.planner.kinds import Result
from overlane.planner.snapshot import Snapshot


@dataclass
class Target:
    """The solver's answer, with each lease sized exactly for the streams that it was given."""

    snapshot: Snapshot
    splits: dict[Stream, Split]
    pools: LeasePools
    awake: set[str]
    sizes: dict[str, float]  # of every lease with a capacity
    reserved_mbps: dict[str, float]  # one lane's, on the paths of services that have no demand

    @classmethod
    def of(cls, snapshot: Snapshot, problem: SteeringProblem, result: Result) -> "Target":
        splits, reserves = problem.splits(result)
        pools, reserved = LeasePools(snapshot.leases, splits), defaultdict[str, float](float)
        owed = defaultdict[str, float](float)
        for (mbps, is_owed), candidate in reserves:
            for name, _ in candidate.leases:
                reserved[name] = max(reserved[name], mbps)
                owed[name] += is_owed * mbps
        sizes = {
            name: lease.covering(pools.needed_mbps(name) + owed[name])
            for name, lease in snapshot.leases.items()
            if lease.capacity_mbps is not None
        }
        # A node with no fixed price is awake to the solver, but is woken only for a use.
        used = {name for each in result["shares"] for name in each["path"]}
        free = {n for n in snapshot.in_state("standby") - used if not snapshot.cost_per_hour(n)}
        awake = set(result["awake"]) - free
        for stream, candidates in problem.options.items():
            # Whatever else is paid for takes the overflow, with no share of its own.
            paid = (x for x in candidates if not x.leases and awake.issuperset(x.path))
            splits[stream] = [*(dict.fromkeys(paid, 0.0) | dict(splits[stream])).items()]
        return cls(snapshot, splits, pools, awake, sizes, reserved)

    def blocking(self, sizes: Mapping[str, float]) -> dict[Stream, float]:
        """Estimated, for leases of these sizes."""
        found = self.pools.blocking(sizes) | blocking_at_nodes(self.splits)
        return {
            stream: found.get(stream, 0 if split else 1) for stream, split in self.splits.items()
        }

    def cost_per_hour(
        self, awake: Set[str], sizes: Mapping[str, float], blocking: Mapping[Stream, float]
    ) -> float:
        leases = self.snapshot.leases
        cost = sum(map(self.snapshot.cost_per_hour, sorted(awake)))
        cost += sum(mbps * leases[name].cost_per_mbps_hour for name, mbps in sizes.items())
        for stream, split in self.splits.items():
            carried, served = stream.mean * (1 - blocking[stream]), sum(x for _, x in split)
            cost += sum(carried * x / served * self.price_of_use(stream, c) for c, x in split if x)
        return cost

    def price_of_use(self, stream: Stream, candidate: Candidate) -> float:
        """Of one lane on that path, an hour."""
        return self.snapshot.lane_cost_per_hour(stream.service, candidate.path)
