"""The `milp` method: the paper's mixed-integer linear program, as written.

With no install costs it is the paper's FC-UAR or PM-UAR model, and with them FCSD or PMSD.
"""

import math
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import AssignmentModel
from overlane.solvers.design.network import ROUNDING, Network
from overlane.solvers.design.routing import route
from overlane.solvers.design.solution import DesignSolution, Incumbent
from overlane.solvers.engine.linear import Backend
from overlane.solvers.kind import OPTIMAL_GAP, Floats, Indices, Mask, SolverRun


def milp(network: Network, run: SolverRun, backend: Backend = "scip") -> Incumbent:
    incumbent = Incumbent(network, run)
    solve_paper_model(incumbent, run, OPTIMAL_GAP / 2, backend)
    return incumbent


def solve_paper_model(
    incumbent: Incumbent, run: SolverRun, gap: float, backend: Backend = "scip"
) -> None:
    """Improves the incumbent and its bound, starting from its design if that serves anybody."""
    network, start, hint = incumbent.network, incumbent.design, None
    assignment, flow, arc, destination = paper_model(network)
    if start and start.homed.any():
        hint = np.full(len(assignment.program.cost), math.nan)
        hint[assignment.homed], hint[assignment.opened] = start.homed, start.installed
    solution = assignment.program.solve(run, backend, gap=gap, hint=hint)
    if solution.found:
        homed = solution.values[assignment.homed] > 0.5
        design = _cleaned_design(network, homed, arc, destination, solution.values[flow])
        incumbent.update(design or route(network, homed, network.all_sites, run))
    infeasible = solution.status == "infeasible" and not start
    incumbent.raise_bound(math.inf if infeasible else solution.bound)


def paper_model(network: Network) -> tuple[AssignmentModel, Indices, Indices, Indices]:
    """The program, its flow variables, and the arc and destination of each of those."""
    assignment = AssignmentModel(network, network.option_cost)
    program, opened, homed = assignment.program, assignment.opened, assignment.homed
    links, sites = network.links, network.sites

    link, link_destination = np.indices((links, network.destinations)).reshape(2, -1)
    arc = np.append(link, np.arange(links, len(network.tail)))
    destination = np.append(link_destination, network.head[links:] - sites)
    flow = program.variables(len(arc))  # f
    assignment.add_cost(flow, network.arc_cost[arc])
    used = program.binaries(len(network.tail))  # y for a link, w for an egress

    balance = program.rows((sites, network.destinations), lower=0, upper=0)  # (4)
    option_demand = network.demand_mbps[network.option_user]
    program.add(balance[network.option_site], homed[:, None], option_demand)
    program.add(balance[network.tail[arc], destination], flow, -1)
    program.add(balance[network.head[link], link_destination], flow[: len(link)])

    most_mbps = np.minimum(network.capacity_mbps, network.homes * network.user_mbps.sum())
    capacity = program.constrain((used, -most_mbps), upper=0)  # (5), (7)
    program.add(capacity[arc], flow)

    access = program.rows(sites, upper=network.access_mbps)  # (6)
    program.add(access[network.option_site], homed, network.option_mbps)

    program.constrain((used, 1), (opened[network.tail], -1), upper=0)  # (17), (18)
    program.constrain((used[:links], 1), (opened[network.head[:links]], -1), upper=0)
    return assignment, flow, arc, destination


def _cleaned_design(
    network: Network, homed: Mask, arc: Indices, destination: Indices, mbps: Floats
) -> DesignSolution | None:
    """The solver's flows without their rounding errors, and without cycles on free links.

    None if a user is so small that its traffic was lost among those errors.
    """
    users, homes = network.option_user[homed], network.option_site[homed]
    flows: list[tuple[int, int, float]] = []
    for k, demand in enumerate(network.demand_mbps.T):
        outflow: dict[int, dict[int, float]] = defaultdict(dict)
        for at in np.flatnonzero((destination == k) & (mbps > ROUNDING * demand[users].sum())):
            outflow[int(network.tail[arc[at]])][int(network.head[arc[at]])] = mbps[at]
        inflow = totals(homes, demand[users], len(network.names))
        for tail in _cancel_cycles(outflow):
            leaving = sum(outflow[tail].values())
            for head, sent in outflow[tail].items() if inflow[tail] else ():
                share = inflow[tail] * sent / leaving
                inflow[head] += share
                flows.append((network.arc_at[tail, head], k, share))
        if not all(outflow[site] for site in np.flatnonzero(inflow[: network.sites]).tolist()):
            return None
    arcs, destinations, flow_mbps = np.array(flows).reshape(-1, 3).T
    return DesignSolution(network, homed, arcs.astype(int), destinations.astype(int), flow_mbps)


def _cancel_cycles(outflow: dict[int, dict[int, float]]) -> list[int]:
    """Removes cycles from the flow, and returns the nodes in topological order."""
    while True:
        try:
            return list(TopologicalSorter(outflow).static_order())[::-1]
        except CycleError as error:
            cycle = list(pairwise(reversed(error.args[1])))
            least = min(outflow[tail][head] for tail, head in cycle)
            for tail, head in cycle:
                outflow[tail][head] -= least
                if not outflow[tail][head]:
                    del outflow[tail][head]
