"""The `extensive` method: the paper's whole model as one program, which is the baseline."""

import logging

import numpy as np
import psutil

from overlane.solvers.cdn.cost_scale import CostScale
from overlane.solvers.cdn.lshaped import multicut
from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.search import Search
from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import Indices, SolverRun

log = logging.getLogger(__name__)

BYTES_PER_VARIABLE = 6_000  # measured at the paper's size
LOADING_S = 3e-6  # for each variable: SCIP takes longer than this before it starts to search
EVALUATION_S = 0.2  # past the limit, so that a plan found at the last moment is not lost
SMALLEST_SHARE = 1e-5  # of a period's demand: ten times SCIP's tolerance
RESCALE_BELOW = 0.01  # of the cost that scaled the model: SCIP saw such a plan's cost too coarsely


def extensive_form(network: Network, scale: CostScale) -> tuple[Program, Indices]:
    """Equations 1 to 7, and the variables of the plan. Flows are shares of their period's demand.

    What SCIP could not resolve is rounded in the plan's favour, so that its bound stays a bound.
    """
    physical, totals_mbps = network.physical, network.period_demand_mbps.sum(axis=1, keepdims=True)
    busy = totals_mbps[:, 0] > 0
    totals_mbps = totals_mbps[busy]
    demand = network.period_demand_mbps[busy] / totals_mbps
    demand[demand < SMALLEST_SHARE] = 0
    capacity = np.minimum(network.capacity_mbps, totals_mbps) / totals_mbps
    capacity[(capacity > 0) & (capacity < SMALLEST_SHARE)] = SMALLEST_SHARE
    rent = network.weight[busy, None] * totals_mbps * np.append(np.zeros(physical), network.price)
    program = Program()
    plan = scale.plan_variables(program, network.install_cost)
    sent = program.variables(  # y and z: [period, site, consumer]
        (len(demand), *network.near.shape), cost=(rent / scale.divisor(rent))[..., None]
    )
    load = program.rows(capacity.shape, upper=capacity * (network.tier > 0))  # 2 and 3
    program.add(load[:, :, None], sent)
    program.add(load[:, :physical], plan, -capacity[:, :physical])
    served = program.rows(demand.shape, lower=demand, upper=demand)  # 4
    program.add(served[:, None, :], sent)
    near = program.rows(len(demand), lower=demand.sum(axis=1) - (1 - network.service_level))  # 5
    program.add(near[:, None], sent[:, network.near])
    return program, plan


def extensive(search: Search) -> None:
    variables = search.network.demand_mbps.size * len(search.network.near)
    if variables * BYTES_PER_VARIABLE > psutil.virtual_memory().available:
        log.warning(f"The extensive form's {variables:,} variables do not fit in memory; use auto.")
        return
    while not search.proved:
        scale = CostScale(search.best.cost)
        if not _solve(search, scale, variables):
            return
        if search.best.cost > RESCALE_BELOW * scale.best_cost:
            multicut(search)  # any gap that is left is due to amounts below SCIP's tolerance
            return


def _solve(search: Search, scale: CostScale, variables: int) -> bool:
    """Whether SCIP came to an end in time."""
    solving = search.run.leaving(2 * search.evaluation_s)
    evaluating = SolverRun(search.run.remaining_s + EVALUATION_S)
    if variables * LOADING_S > solving.remaining_s:
        return False  # building the model cannot be interrupted
    program, plan = extensive_form(search.network, scale)
    solution = program.solve(solving)
    if solution.found:
        search.try_plan(solution.values[plan] > 0.5, run=evaluating)
    search.raise_bound(scale.bound(solution.bound))
    return solution.status in ("optimal", "infeasible")
