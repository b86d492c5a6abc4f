"""The extensive form, as the paper writes it: the baseline, and the check on other methods."""

import numpy as np

from overlane.solvers.cdn.instance import Instance
from overlane.solvers.cdn.search import Search
from overlane.solvers.engine.linear import Indices, Program


def extensive_form(instance: Instance) -> tuple[Program, Indices]:
    """Equations 1 to 7, and the variables of the plan."""
    demand_mbps, physical = instance.periods_mbps, instance.physical
    totals_mbps = demand_mbps.sum(axis=1)
    capacity_mbps = np.minimum(instance.capacity_mbps, totals_mbps.max(initial=0))
    price = np.append(np.zeros(physical), instance.price)
    program = Program()
    plan = program.binaries(physical, cost=instance.install_cost)
    sent = program.variables(  # y and z: [period, site, consumer]
        (len(demand_mbps), *instance.near.shape),
        cost=instance.weight[:, None, None] * price[:, None],
    )
    always_there = np.append(np.zeros(physical), capacity_mbps[physical:])
    load = program.rows(sent.shape[:2], upper=always_there)  # 2 and 3
    program.add(load[:, :, None], sent)
    program.add(load[:, :physical], plan, -capacity_mbps[:physical])
    served = program.rows(demand_mbps.shape, lower=demand_mbps, upper=demand_mbps)  # 4
    program.add(served[:, None, :], sent)
    near = program.rows(len(demand_mbps), lower=instance.service_level * totals_mbps)  # 5
    program.add(near[:, None], sent[:, instance.near])
    return program, plan


def extensive(search: Search) -> None:
    program, plan = extensive_form(search.instance)
    solution = program.solve(search.run, progress=True)
    if solution.status != "infeasible":
        search.raise_bound(solution.bound)
    if solution.found:
        search.attempt(solution.values[plan] > 0.5)
