"""Checks a result against laws that hold under any admission policy."""

from collections import defaultdict
from collections.abc import Iterator

from overlane.solvers.adaptation.problem import Adaptation, AdaptationResult
from overlane.solvers.teletraffic.check import check_limits, check_totals, close, link_blocking


def check(problem: Adaptation, result: AdaptationResult) -> list[str]:
    if faults := list(check_limits(problem, result.capacity, result.blocking)):
        return faults
    faults += check_totals(problem, result.capacity, result.blocking, result.cost, result.profit)
    faults += _check_flows(problem, result)
    offered = sum(stream.rate for stream in problem.streams)
    refused = sum(stream.rate * result.blocking[stream.name] for stream in problem.streams)
    overall = refused / offered if offered else 0.0
    if result.network_blocking is None or not close(result.network_blocking, overall, 1e-3):
        faults.append(f"the network's blocking is {overall}, not {result.network_blocking}")
    if problem.max_blocking is not None and overall > problem.max_blocking * (1 + 1e-6) + 1e-14:
        faults.append(f"the network's blocking is {overall}, limit {problem.max_blocking}")
    if result.objective != result.profit:
        faults.append(f"the objective is {result.profit}, not {result.objective}")
    return faults


def _check_flows(problem: Adaptation, result: AdaptationResult) -> Iterator[str]:
    busy: dict[str, float] = defaultdict(float)
    for stream in (stream for stream in problem.streams if stream.load):
        shares, blocking = result.carried.get(stream.name, []), result.blocking[stream.name]
        if len(shares) != len(stream.routes) or not close(sum(shares) + blocking, 1):
            yield f"the calls of stream {stream.name!r} are not all carried or blocked"
            continue
        rooms = [
            min(result.capacity[n] for n in route) // stream.circuits for route in stream.routes
        ]
        for route, share, room in zip(stream.routes, shares, rooms, strict=True):
            if room == 0 and share > 1e-9:
                yield f"stream {stream.name!r} uses the route {list(route)}, where no call fits"
            for name in route:
                busy[name] += stream.load * stream.circuits * share
        exact = result.evaluation == "exact"
        alone = link_blocking({1: stream.load}, sum(rooms))[0] if exact else 0
        if blocking < alone - 1e-7:
            yield f"stream {stream.name!r} has blocking {blocking}, and {alone} on its own"
    # A simulation is a finite sample, in which calls may have been shorter than their mean.
    allowed = 1.5 if result.evaluation == "simulation" else 1 + 1e-5
    for name, circuits in busy.items():
        if circuits > result.capacity[name] * allowed + 1e-5:
            yield f"link {name!r} carries {circuits} circuits, with {result.capacity[name]}"
