"""Turns what a search found into a result, in the problem's names and units."""

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.kind import Floats, Mask, status_of
from overlane.solvers.steering.formulation import Answer, Formulation
from overlane.solvers.steering.problem import Costs, Share, Size, SteeringResult

MIN_SHARE = 1e-6  # less is a solver's rounding error


def result_of(formulation: Formulation, answer: Answer) -> SteeringResult:
    network = formulation.network
    problem = network.problem
    assert answer.shares is not None
    shares = np.where(answer.shares < MIN_SHARE, 0.0, answer.shares)
    shares[formulation.needing[~answer.awake[formulation.needed]]] = 0
    shares /= totals(network.demand_of, shares, len(problem.demands))[network.demand_of]
    awake = network.stays_awake.copy()
    awake[formulation.optional] = _without_idle_nodes(formulation, answer.awake, shares)
    capacity = network.capacity_mbps(shares)
    refusals = float(shares[network.refusal] @ network.route_cost[network.refusal])
    shares[network.refusal] = 0
    cost = Costs(
        nodes=float(network.node_cost @ awake),
        leases=float(network.lease_price @ capacity),
        paths=float(network.route_cost @ shares),
        refusals=refusals,
    )
    objective = cost.nodes + cost.leases + cost.paths + cost.refusals
    bound = min(objective, formulation.in_money(answer.bound))
    used = []
    for route in np.flatnonzero(shares).tolist():
        demand = problem.demands[index := int(network.demand_of[route])]
        path = demand.paths[network.rank[route]].nodes
        used.append(Share(demand=index, service=demand.service, path=path, share=shares[route]))
    return SteeringResult(
        status=status_of(objective, bound),
        objective=objective,
        bound=bound,
        awake=[node.name for node, on in zip(problem.nodes, awake.tolist(), strict=True) if on],
        shares=used,
        leases=[
            Size(between=lease.between, capacity_mbps=mbps)
            for lease, mbps in zip(problem.leases, capacity.tolist(), strict=True)
        ],
        cost=cost,
    )


def _without_idle_nodes(formulation: Formulation, awake: Mask, shares: Floats) -> Mask:
    """A search that stops within its gap may leave a node awake for nothing."""
    awake, idle = awake.copy(), awake.copy()
    idle[formulation.needed[shares[formulation.needing] > 0]] = False
    for node in sorted(np.flatnonzero(idle), key=lambda node: -formulation.node_cost[node]):
        awake[node] = False
        awake[node] = (formulation.replica_members @ awake < formulation.replicas_lacking).any()
    return awake
