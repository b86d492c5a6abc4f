"""Checks a result against its problem. It shares no code with the methods."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from overlane.model.resources import Resources
from overlane.solvers.steering.problem import Steering, SteeringResult

TOLERANCE = 2e-5  # relative; dropping a demand's tiniest shares raises its others a little
SMALLEST_SHARE = 0.999e-6


class Use:
    """Adds up what a result's shares take and cost. The report shows the same figures."""

    def __init__(self, problem: Steering, result: SteeringResult) -> None:
        self.served = [0.0] * len(problem.demands)
        self.at_node: dict[str, Resources] = defaultdict(Resources)
        self.mbps: dict[tuple[str, str], float] = defaultdict(float)  # from one node to the next
        self.path_cost = 0.0
        services = {service.name: service for service in problem.services}
        prices = {node.name: node.cost_per_mbps for node in problem.nodes}
        instances = set()
        for part in result.shares:
            demand, names = problem.demands[part.demand], part.path
            service = services[demand.service]
            path = next(path for path in demand.paths if path.nodes == names)
            self.served[part.demand] += part.share
            lanes = part.share * (demand.lanes if path.lanes is None else path.lanes)
            self._take(names[-1], service.host_need.times(lanes))
            if (names[-1], service.name) not in instances:
                instances.add((names[-1], service.name))
                self._take(names[-1], service.instance_need)
            for name in names[1:-1]:
                self._take(name, service.relay_need.times(lanes))
            if len(names) > 1:
                self._take(names[0], service.client_need.times(lanes))
            lane = service.lane
            for a, b in pairwise(names):
                self.mbps[a, b] += part.share * demand.lanes * lane.request_mbps
                self.mbps[b, a] += part.share * demand.lanes * lane.reply_mbps
            mean = demand.lanes if demand.mean_lanes is None else demand.mean_lanes
            price = sum(prices[name] for name in names[1:] or names)
            by_use = price * mean * (lane.request_mbps + lane.reply_mbps)
            self.path_cost += part.share * (path.cost + by_use)

    def _take(self, node: str, need: Resources) -> None:
        self.at_node[node] = self.at_node[node].plus(need)


def check(problem: Steering, result: SteeringResult) -> list[str]:
    if faults := list(_form_faults(problem, result)):
        return faults
    use = Use(problem, result)
    return [
        *_sleep_faults(problem, result),
        *_limit_faults(problem, result, use),
        *_cost_faults(problem, result, use),
    ]


def _form_faults(problem: Steering, result: SteeringResult) -> Iterator[str]:
    if len({node.name for node in problem.nodes}.intersection(result.awake)) < len(result.awake):
        yield "a node that is awake is unknown, or listed twice"
    if [size.between for size in result.leases] != [lease.between for lease in problem.leases]:
        yield "its leases are not those of the problem"
    if len({(part.demand, part.path) for part in result.shares}) < len(result.shares):
        yield "a demand has two shares on one path"
    for part in result.shares:
        if not 0 <= part.demand < len(problem.demands):
            yield f"there is no demand {part.demand}"
            continue
        demand = problem.demands[part.demand]
        if part.service != demand.service:
            yield f"demand {part.demand} is not for {part.service}"
        if part.path not in [path.nodes for path in demand.paths]:
            yield f"demand {part.demand} has no path {' > '.join(part.path)}"
        if not part.share >= SMALLEST_SHARE:
            yield f"demand {part.demand} has a share of {part.share:g}"


def _sleep_faults(problem: Steering, result: SteeringResult) -> Iterator[str]:
    awake = set(result.awake)
    for node in problem.nodes:
        if node.name not in awake and (node.always_awake or node.cost == 0):
            yield f"{node.name} may not sleep"
    for part in result.shares:
        for name in part.path:
            if name not in awake:
                yield f"demand {part.demand} goes through {name}, which sleeps"
    for group in problem.replicas:
        if len(awake.intersection(group.of)) < group.at_least:
            yield f"fewer than {group.at_least} of {', '.join(group.of)} are awake"


def _limit_faults(problem: Steering, result: SteeringResult, use: Use) -> Iterator[str]:
    for index, (demand, served) in enumerate(zip(problem.demands, use.served, strict=True)):
        if served > 1 + 1e-9 or (demand.refusal_cost is None and served < 1 - 1e-9):
            yield f"the shares of demand {index} sum to {served:.9g}"
    for node in problem.nodes:
        for key, used in zip(Resources._fields, use.at_node.get(node.name, ()), strict=False):
            if (limit := getattr(node, key)) is not None and used > limit * (1 + TOLERANCE):
                yield f"{node.name} uses {used:g} {key} of {limit:g}"
    for lease, size in zip(problem.leases, result.leases, strict=True):
        (a, b), capacity = lease.between, size.capacity_mbps
        most = math.inf if lease.max_mbps is None else lease.max_mbps
        if not lease.min_mbps <= capacity <= most:
            yield f"the lease between {a} and {b} may not have {capacity:g} Mb/s"
        load = max(use.mbps.get((a, b), 0), use.mbps.get((b, a), 0))
        if load > capacity * (1 + TOLERANCE):
            yield f"the lease between {a} and {b} carries {load:g} Mb/s of {capacity:g}"


def _cost_faults(problem: Steering, result: SteeringResult, use: Use) -> Iterator[str]:
    awake = set(result.awake)
    sizes = zip(problem.leases, result.leases, strict=True)
    short = zip(problem.demands, use.served, strict=True)
    costs = {
        "nodes": sum(node.cost for node in problem.nodes if node.name in awake),
        "leases": sum(lease.cost_per_mbps * size.capacity_mbps for lease, size in sizes),
        "paths": use.path_cost,
        "refusals": sum((d.refusal_cost or 0) * (1 - x) for d, x in short if x < 1 - 1e-9),
    }
    total = sum(costs.values())
    for key, cost in costs.items():
        stated = getattr(result.cost, key, math.nan)
        if not abs(stated - cost) <= 1e-7 * total:
            yield f"its {key} cost {cost:.9g}, not {stated:.9g}"
    if result.objective is None or not abs(result.objective - total) <= 1e-7 * total:
        yield f"its objective is {total:.9g}, not {result.objective}"
    if result.bound is not None and result.bound > total * (1 + 1e-7):
        yield f"its bound {result.bound:.9g} is above its cost {total:.9g}"
