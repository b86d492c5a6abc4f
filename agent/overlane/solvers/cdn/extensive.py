"""The `extensive` method: the paper's whole model as one program, which is the baseline."""

import logging

import numpy as np
import psutil

from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.search import Search
from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import Indices, SolverRun

log = logging.getLogger(__name__)

MAX_VARIABLES_IN_PROCESS = 30_000  # SCIP overruns its limit on more, so a child process runs it
BYTES_PER_VARIABLE = 6_000  # measured at the paper's size
LOADING_S = 3e-6  # for each variable: SCIP takes longer than this before it starts to search
EVALUATION_S = 0.2  # past the limit, so that a plan found at the last moment is not lost


def extensive_form(network: Network) -> tuple[Program, Indices]:
    """Equations 1 to 7, and the variables of the plan."""
    demand_mbps, physical = network.period_demand_mbps, network.physical
    totals_mbps = demand_mbps.sum(axis=1)
    capacity_mbps = np.minimum(network.capacity_mbps, totals_mbps.max(initial=0))
    price = np.append(np.zeros(physical), network.price)
    program = Program()
    plan = program.binaries(physical, cost=network.install_cost)
    sent = program.variables(  # y and z: [period, site, consumer]
        (len(demand_mbps), *network.near.shape), cost=network.weight[:, None, None] * price[:, None]
    )
    virtual_mbps = np.append(np.zeros(physical), capacity_mbps[physical:])
    load = program.rows(sent.shape[:2], upper=virtual_mbps)  # 2 and 3
    program.add(load[:, :, None], sent)
    program.add(load[:, :physical], plan, -capacity_mbps[:physical])
    served = program.rows(demand_mbps.shape, lower=demand_mbps, upper=demand_mbps)  # 4
    program.add(served[:, None, :], sent)
    near = program.rows(len(demand_mbps), lower=network.service_level * totals_mbps)  # 5
    program.add(near[:, None], sent[:, network.near])
    return program, plan


def extensive(search: Search) -> None:
    network = search.network
    variables = network.demand_mbps.size * len(network.near)
    if variables * BYTES_PER_VARIABLE > psutil.virtual_memory().available:
        log.warning(f"The extensive form's {variables:,} variables do not fit in memory; use auto.")
        return
    solving = search.run.leaving(2 * search.evaluation_s)
    evaluating = SolverRun(search.run.remaining_s + EVALUATION_S)
    if variables * LOADING_S > solving.remaining_s:
        return  # building the model cannot be interrupted
    program, plan = extensive_form(network)
    solution = program.solve(solving, in_child=variables > MAX_VARIABLES_IN_PROCESS)
    if solution.found:
        search.try_plan(solution.values[plan] > 0.5, run=evaluating)
    search.raise_bound(solution.bound if solution.found else 0.0)
