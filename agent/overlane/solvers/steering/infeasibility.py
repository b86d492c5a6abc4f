"""Says what cannot be served, and which limits are in its way."""

import numpy as np

from overlane.errors import listed
from overlane.model.resources import Resources
from overlane.solvers.kind import Floats, SolverRun, quote_names
from overlane.solvers.steering.formulation import Formulation
from overlane.solvers.steering.milp import solve_milp
from overlane.solvers.steering.network import HOST, Network
from overlane.solvers.steering.problem import Demand, Steering
from overlane.solvers.steering.result import MIN_SHARE

SEARCH_S = 2.0  # the reason needs a good answer, and no proof
FULL = 1 - 1e-6


def evident_reason(problem: Steering) -> str | None:
    for group in problem.replicas:
        if group.at_least > len(group.of):
            named = quote_names(group.of) or "no nodes"
            return f"{group.at_least} replicas must be awake among only {len(group.of)}: {named}."
    if lost := [_title(d) for d in problem.demands if d.refusal_cost is None and not d.paths]:
        return f"There is no path for {listed(lost)}."
    return None


def shortage(problem: Steering, run: SolverRun) -> str:
    """Serves as much as it can of the demands that may not be refused, at no cost."""
    demands = [demand for demand in problem.demands if demand.refusal_cost is None]
    network = Network(problem.model_copy(update={"demands": tuple(demands), "replicas": ()}))
    network.stays_awake[:] = network.allowed[:] = True
    network.lease_price[:] = network.route_cost[:] = 0
    network.route_cost[network.refusal] = 1
    shares = solve_milp(Formulation(network), run.within(SEARCH_S)).shares
    if shares is None or not (short := shares[network.refusal] >= MIN_SHARE).any():
        return f"The nodes and leases have no room for all of {listed([*map(_title, demands)])}."
    parts = [
        f"{100 * shares[network.refusal[index]]:.3g}% of {_title(demands[index])}"
        for index in np.flatnonzero(short)
    ]
    limits = _limits_reached(network, shares, short[network.demand_of].astype(float))
    return f"There is no room for {listed(parts)}. The limits reached are {listed(limits)}."


def _limits_reached(network: Network, shares: Floats, wanting: Floats) -> list[str]:
    """Those that leave no room for a little more on a route that is wanted."""
    problem = network.problem
    route, node, need = network.visit_route, network.visit_node, network.visit_need
    service, hosting = network.service_of[route], network.visit_role == HOST
    runs = np.zeros((len(problem.nodes), len(problem.services)), bool)
    hosted = hosting & (shares[route] >= MIN_SHARE)
    runs[node[hosted], service[hosted]] = True
    used = runs @ network.instance_need
    np.add.at(used, node, need * shares[route, None])
    to_start = network.instance_need[service] * (hosting & ~runs[node, service])[:, None]
    full = (used[node] + to_start >= FULL * network.limits[node]) & (need + to_start > 0)
    visits, resources = (full * wanting[route, None]).nonzero()
    limits = [
        f"the {Resources._fields[resource]} of {problem.nodes[node[visit]].name!r}"
        for visit, resource in zip(visits, resources, strict=True)
    ]
    at_most = network.capacity_mbps(shares) >= FULL * network.max_mbps
    for index in network.hop_lease[wanting[network.hop_route] * at_most[network.hop_lease] > 0]:
        a, b = problem.leases[index].between
        limits.append(f"the max_mbps of the lease between {a!r} and {b!r}")
    return list(dict.fromkeys(limits))


def _title(demand: Demand) -> str:
    return f"{demand.service!r} at {demand.ingress!r}"
