"""The `auto` method: `greedy`, then the L-shaped method with a local search from each plan."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from overlane.solvers.cdn.greedy import greedy
from overlane.solvers.cdn.lshaped import master_plans
from overlane.solvers.cdn.master import Master
from overlane.solvers.cdn.search import Search
from overlane.solvers.kind import OPTIMAL_GAP, Floats, Mask

LOAD_BANDS = 24  # each has a θ: more give tighter cuts, but a larger master
PLAIN_ROUNDS = 8  # enough to settle most problems where capacity binds and nearness does not
COSTLY_EVALUATION = 10  # periods times prices, for each site: it then takes longer than a master
RELAXED_ROUNDS = 50  # at most, before the master is an integer program again
RELAXED_GAP = 1e-3  # the relaxation only supplies first cuts, so it need not be exact
MAX_FAILED_MOVES = 10  # in a row; each costs an evaluation, though it also adds cuts


def auto(search: Search) -> None:
    greedy(search)  # first, so that it cannot do better in the same time
    network, master = search.network, _master_by_load(search)
    plans = master_plans(search, master)
    # The relaxation and the local search spend evaluations to save masters, which may not pay.
    if len(network.weight) * (network.tier.max() + 1) > COSTLY_EVALUATION * network.physical:
        for plan in islice(plans, PLAIN_ROUNDS):
            _repair(search, master, plan)
    if (fractional := _relax(search, master)) is not None:
        _local_search(search, master, fractional >= 0.5)
    for plan in plans:
        _local_search(search, master, plan)


def _master_by_load(search: Search) -> Master:
    """Periods of similar demand start to need virtual sites together, so they share a θ well."""
    rank = search.network.period_demand_mbps.sum(axis=1).argsort().argsort()
    band = rank * min(LOAD_BANDS, len(rank)) // max(1, len(rank))
    master = Master(search.network.install_cost, band)
    master.add_cuts(search.plan, search.best)
    return master


def _relax(search: Search, master: Master) -> Floats | None:
    """Gathers cuts at fractional plans, where the master is only an LP. Returns the last one."""
    core_point, upper_bound = np.ones(search.network.physical), search.best.cost
    fractional, bound = None, 0.0
    for _ in range(RELAXED_ROUNDS):
        if search.proved:
            break
        solution = master.solve(search.plan, search.best.cost, search.run, relax=True)
        stalled = fractional is not None and solution.bound <= bound * (1 + RELAXED_GAP)
        search.raise_bound(bound := max(bound, solution.bound))
        if solution.plan is None:
            break
        fractional = solution.plan
        if upper_bound - bound <= RELAXED_GAP * search.best.cost:
            break
        # In-out stabilisation: the master's plans oscillate, so cut halfway to a feasible one.
        cut_point = fractional if stalled else (fractional + core_point) / 2
        master.add_cuts(cut_point, evaluation := search.recourse.evaluate(cut_point, search.run))
        # The LP meets a cut only within its tolerance, so its plans are never quite feasible.
        if (evaluation.shortfall_mbps <= RELAXED_GAP * evaluation.feasibility.level).all():
            core_point, upper_bound = cut_point, min(upper_bound, evaluation.cost)
    if fractional is not None:
        master.drop_slack_cuts(fractional)
    return fractional


def _local_search(search: Search, master: Master, plan: Mask) -> None:
    """Makes a plan feasible and then cheaper. Every plan tried gives the master cuts."""
    if repaired := _repair(search, master, plan):
        _descend(search, master, *repaired)


def _repair(search: Search, master: Master, plan: Mask) -> tuple[Mask, float] | None:
    """Adds the sites that make up most of the shortfall for their cost, until none is left."""
    plan, install_cost = plan.copy(), search.network.install_cost
    while not (evaluation := search.try_plan(plan, master)).feasible:
        missing_mbps, slope = evaluation.shortfall_mbps, evaluation.feasibility.slope
        while (missing_mbps > 0).any():
            gain = np.minimum(slope, missing_mbps.clip(0)[:, None]).sum(axis=0) * ~plan
            if not (helpful := np.flatnonzero(gain)).size:
                return None
            site = helpful[np.argmin(install_cost[helpful] / gain[helpful])]
            plan[site], missing_mbps = True, missing_mbps - slope[:, site]
    return plan, evaluation.cost


def _descend(search: Search, master: Master, plan: Mask, cost: float) -> None:
    """Adds, drops or swaps a site. The cuts rank the changes, so few are evaluated."""
    failed_moves = 0
    while failed_moves < MAX_FAILED_MOVES and not search.proved:
        best, least = None, cost * (1 - OPTIMAL_GAP)
        for plans in _neighbours(plan):
            estimates = master.estimate(plans, search.run)
            if estimates.min() < least:
                best, least = plans[estimates.argmin()], estimates.min()
        if best is None:
            return
        evaluation = search.try_plan(best, master)
        failed_moves += 1
        if evaluation.feasible and evaluation.cost < cost:
            plan, cost, failed_moves = best, evaluation.cost, 0


def _neighbours(plan: Mask) -> Iterator[Mask]:
    """In batches: one site changed, then each installed site swapped for any other."""
    one_site = np.eye(len(plan), dtype=bool)
    yield plan ^ one_site
    if not plan.all():
        for dropped in one_site[plan]:
            yield plan ^ dropped ^ one_site[~plan]
