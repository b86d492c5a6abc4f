"""The checks that both kinds' results must pass. No method uses anything here."""

import math
from collections.abc import Iterator, Mapping

from overlane.solvers.teletraffic.problem import Traffic


def close(a: float, b: float, scale: float = 0.0) -> bool:
    return math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-9 * scale)


def check_limits(
    problem: Traffic, capacity: Mapping[str, int], blocking: Mapping[str, float]
) -> Iterator[str]:
    names = {link.name for link in problem.links}, {stream.name for stream in problem.streams}
    if (set(capacity), set(blocking)) != names:
        yield "the result's links and streams are not the problem's"
        return
    for link in problem.links:
        circuits = capacity[link.name]
        most = math.inf if link.max_capacity is None else link.max_capacity
        if not 0 <= circuits <= most or circuits % link.step:
            yield f"link {link.name!r} cannot have {circuits} circuits"
    for stream in problem.streams:
        limit = 1 if stream.max_blocking is None else stream.max_blocking
        if not 0 <= blocking[stream.name] <= limit * (1 + 1e-6) + 1e-14:
            yield f"stream {stream.name!r} has blocking {blocking[stream.name]}, limit {limit}"


def check_totals(
    problem: Traffic,
    capacity: Mapping[str, int],
    blocking: Mapping[str, float],
    cost: float | None,
    profit: float | None,
) -> Iterator[str]:
    spent = sum(link.cost * capacity[link.name] for link in problem.links)
    earned = sum(s.rate * s.charge * (1 - blocking[s.name]) for s in problem.streams)
    if cost is None or not close(cost, spent):
        yield f"the cost is {spent}, not {cost}"
    if profit is None or not close(profit, earned - spent, earned + spent):
        yield f"the profit is {earned - spent}, not {profit}"
