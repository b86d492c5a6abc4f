"""What the keys of a placement measure. Its objective is a pure number."""

from itertools import islice

from overlane.solvers.placement.problem import Placement
from overlane.solvers.units import BANDWIDTH, CPU, MEMORY, TIME, Dimensions, Units, unit_for

IDEAL_MBPS = IDEAL_CPU = 1  # of one lane or instance
IDEAL_MIB = 100
IDEAL_RTT = 50  # as in milliseconds
SAMPLED_PLACES = 10  # enough to tell the size of the round trips


def _units_for(problem: Placement) -> Units:
    rows = islice(problem.latency.rtt_ms.values(), SAMPLED_PLACES)
    costs = [(service.lane, service.instance) for service in problem.services]
    return Units(
        bandwidth=unit_for(IDEAL_MBPS, (service.lane.widest_mbps for service in problem.services)),
        time=unit_for(IDEAL_RTT, (rtt for row in rows for rtt in row.values())),
        cpu=unit_for(IDEAL_CPU, (cost.cpu for pair in costs for cost in pair)),
        memory=unit_for(IDEAL_MIB, (cost.memory_mib for pair in costs for cost in pair)),
    )


DIMENSIONS = Dimensions(
    _units_for,
    problem={
        **dict.fromkeys(("in_mbps", "out_mbps"), BANDWIDTH),
        **dict.fromkeys(("request_mbps", "reply_mbps", "limit_mbps"), BANDWIDTH),
        **dict.fromkeys(("rtt_ms", "max_rtt_ms"), TIME),
        "cpu": CPU,
        "memory_mib": MEMORY,
    },
    result={"rtt_ms": TIME},
)
