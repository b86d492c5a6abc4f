"""The relaxation in which a user may split among its sites, for when access limits bind.

Users with the same sites and the same costs for each Mb/s then merge into one class, and only the
sites stay binary. As in `auto`'s first stage, links are never full and transit sites are free.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import compact_assignment, limited_sites
from overlane.solvers.design.network import Network
from overlane.solvers.design.solution import SEARCH_GAP
from overlane.solvers.engine.arrays import Solution
from overlane.solvers.kind import Floats, Indices, Mask, SolverRun

COST_DIGITS = 10  # significant, in which two users must agree to merge: far below any gap
FIRST_GAP = 0.015  # proved before the rest, since SCIP gives no bound if it stops with no design
MIN_LIMIT_SHARE = 0.5  # of an access limit, that a margin leaves
MANY_USERS = 40  # that fit one site, from which keeping them whole adds little to the bound


@dataclass(frozen=True)
class SplitDesign:
    """The sites to open, and what each class of users sends to each."""

    net_cost: float
    opened: Mask
    class_of: Indices  # by user
    mbps: Floats  # by class and site


def suits_splitting(network: Network, costs: Floats) -> bool:
    """Whether access limits bind, and users merge into far fewer classes or are small."""
    if not len(limited := limited_sites(network)):
        return False
    small = np.median(network.intake_mbps[limited]) > MANY_USERS * network.user_mbps.mean()
    return bool(small) or 2 * _merged(network, costs)[0].users <= network.users


def solve_split(
    network: Network, costs: Floats, run: SolverRun, margin_mbps: float = 0.0
) -> tuple[float, SplitDesign | None]:
    """A bound on the net cost, and the best split design found.

    A margin is kept free at each site, so that whole users fit. The bound then proves nothing.
    """
    classes, class_costs, class_of = _merged(network, costs)
    limit_mbps = network.intake_mbps
    classes.intake_mbps = np.maximum(limit_mbps - margin_mbps, MIN_LIMIT_SHARE * limit_mbps)
    model = compact_assignment(classes, class_costs)
    program = model.program
    program.integer[model.homed] = program.integer[model.served] = False

    # The other rows imply this one, but the solver derives its knapsack cover cuts from it.
    offered_mbps = totals(classes.option_site, classes.option_mbps, network.sites)
    cover = program.rows((), lower=0)
    program.add(cover, model.opened, np.minimum(classes.intake_mbps, offered_mbps))
    program.add(cover, model.served, -network.homes * classes.user_mbps)

    # Branching on one site moves the fraction to a site like it, so branch on their number first.
    count = program.rows(())
    program.add(count, model.opened)
    objective = program.rows(())
    program.add(objective, model.columns, program.cost)

    def solve(side: tuple[float, float], part: SolverRun, *, relax: bool) -> Solution:
        program.row_lower[count], program.row_upper[count] = side
        return program.solve(part, gap=SEARCH_GAP, relax=relax, few_cuts=True)

    root = solve((0, math.inf), run, relax=True)
    if root.status != "optimal":
        return _bound_of(root), None
    fewer = math.floor(root.values[model.opened].sum() + 1e-6)
    few, many = (0, fewer), (fewer + 1, math.inf)
    bounds = {
        side: max(root.bound, _bound_of(solve(side, run, relax=True))) for side in (few, many)
    }
    best: Solution | None = None
    # More sites come first: a design is easy to find there, and its cost prunes the other side.
    for side, gap, share in ((many, 0, 0.5), (few, FIRST_GAP, 1), (few, 0, 1)):
        cutoff = best.objective - gap * abs(best.objective) if best else math.inf
        if bounds[side] >= cutoff - SEARCH_GAP * abs(best.objective if best else 0):
            continue
        program.row_upper[objective] = cutoff
        found = solve(side, run.share(share), relax=False)
        bounds[side] = max(bounds[side], min(_bound_of(found), cutoff))
        if found.found and found.objective < cutoff:
            best = found
    if best is None:
        return min(bounds.values()), None
    mbps = np.zeros((classes.users, network.sites))
    mbps[classes.option_user, classes.option_site] = best.values[model.homed] * classes.option_mbps
    opened = best.values[model.opened] > 0.5
    return min(bounds.values()), SplitDesign(best.objective, opened, class_of, mbps)


def _bound_of(solution: Solution) -> float:
    if solution.status == "infeasible":
        return math.inf
    return solution.bound if solution.found else -math.inf


def _merged(network: Network, costs: Floats) -> tuple[Network, Floats, Indices]:
    """A network whose users are the classes, its options' costs, and each user's class."""
    possible = np.flatnonzero(np.isfinite(costs))
    user, site = network.option_user[possible], network.option_site[possible]
    per_mbps = costs[possible] / np.where(network.user_mbps > 0, network.user_mbps, 1)[user]
    options: list[set[tuple[int, str]]] = [set() for _ in range(network.users)]
    for i, j, cost in zip(user.tolist(), site.tolist(), per_mbps.tolist(), strict=True):
        options[i].add((j, f"{cost:.{COST_DIGITS}g}"))
    prices = (each.price * network.for_profit for each in network.problem.users)
    keys = zip(map(frozenset, options), prices, (network.user_mbps > 0).tolist(), strict=True)
    index: dict[object, int] = {}
    class_of = np.array([index.setdefault(key, len(index)) for key in keys], np.intp)
    pairs, pair_of = np.unique(class_of[user] * network.sites + site, return_inverse=True)

    classes = copy.copy(network)
    classes.always_open = network.always_open
    classes.users = len(index)
    classes.user_mbps = totals(class_of, network.user_mbps, len(index))
    classes.revenue = totals(class_of, network.revenue, len(index))
    classes.option_user, classes.option_site = np.divmod(pairs, max(network.sites, 1))
    classes.option_mbps = classes.user_mbps[classes.option_user]
    return classes, totals(pair_of, costs[possible], len(pairs)), class_of
