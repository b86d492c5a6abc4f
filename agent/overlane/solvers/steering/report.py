"""A result in words, tables and a plot."""

from functools import partial

from overlane.solvers.kind import Block, Figure, Plot, SolverRun, Table, filled
from overlane.solvers.steering.check import Use
from overlane.solvers.steering.problem import Costs, Steering, SteeringResult


def summary(problem: Steering, result: SteeringResult) -> list[str | Table]:
    cost, use = result.cost, Use(problem, result)
    assert cost is not None
    blocks: list[str | Table] = [
        f"{len(result.awake)} of {len(problem.nodes)} nodes are awake. Nodes cost "
        f"{cost.nodes:,.6g}, leases {cost.leases:,.6g}, paths {cost.paths:,.6g} and refusals "
        f"{cost.refusals:,.6g}."
    ]
    shares = [
        (x.service, " > ".join(x.path), f"{x.share:.1%}", x.share * problem.demands[x.demand].lanes)
        for x in result.shares
    ]
    leases = [
        (" - ".join(lease.between), size.capacity_mbps, size.capacity_mbps * lease.cost_per_mbps)
        for lease, size in zip(problem.leases, result.leases, strict=True)
        if size.capacity_mbps
    ]
    refused = [
        (demand.service, demand.ingress, f"{1 - served:.1%}", (1 - served) * demand.lanes)
        for demand, served in zip(problem.demands, use.served, strict=True)
        if served < 1 - 1e-9
    ]
    tables = filled(
        Table("Paths", ("service", "path", "share", "lanes"), shares),
        Table("Leases", ("between", "Mb/s", "cost"), leases),
        Table("Refused", ("service", "ingress", "share", "lanes"), refused),
    )
    return [*blocks, *tables]


def report(problem: Steering, result: SteeringResult, run: SolverRun) -> list[Block]:
    assert result.cost is not None
    use, awake = Use(problem, result), set(result.awake)
    nodes = [
        (node.name, "awake" if node.name in awake else "asleep", node.cost, *use.at_node[node.name])
        for node in problem.nodes
    ]
    return [
        *summary(problem, result),
        Plot("Where the money goes", partial(_draw_costs, result.cost)),
        Table("Nodes", ("node", "state", "cost awake", "CPU", "MiB", "Mb/s in", "Mb/s out"), nodes),
    ]


def _draw_costs(cost: Costs, figure: Figure) -> None:
    parts = cost.model_dump()
    axes = figure.subplots()
    axes.barh(list(parts), list(parts.values()))
    axes.invert_yaxis()
    axes.set_xlabel("cost for each unit of time")
