"""The paper's curves: who is served, and at what profit, as the budget or the price changes."""

from functools import partial

from overlane.solvers.design.auto import auto
from overlane.solvers.design.dimensions import DIMENSIONS
from overlane.solvers.design.problem import Design, DesignResult
from overlane.solvers.design.result import solve_with
from overlane.solvers.kind import SolverRun, solve_scaled

BUDGET_SHARES = (0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.25)  # of the cost of serving all
PRICE_SHARES = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0)  # of the price that covers the cost
MAX_POINT_S = 3.0  # a report should not wait long for a proof

Sweep = dict[float, DesignResult]  # the most profitable design at each budget or price


def over_budget(problem: Design, cost: float, run: SolverRun) -> Sweep:
    budgets = [cost * share for share in BUDGET_SHARES]
    return _solved({b: problem.model_copy(update={"budget": b}) for b in budgets}, run)


def over_price(problem: Design, break_even: float, run: SolverRun) -> Sweep:
    """Users' prices keep their proportions. If there are none, all pay the same."""
    mean = mean_price(problem)
    variants = {}
    for price in (break_even * share for share in PRICE_SHARES):
        users = tuple(
            user.model_copy(update={"price": user.price * price / mean if mean else price})
            for user in problem.users
        )
        variants[price] = problem.model_copy(update={"users": users})
    return _solved(variants, run)


def mean_price(problem: Design) -> float:
    mbps = [sum(user.demand_mbps.values()) for user in problem.users]
    revenue = sum(user.price * m for user, m in zip(problem.users, mbps, strict=True))
    return revenue / sum(mbps) if revenue else 0.0


def _solved(variants: dict[float, Design], run: SolverRun) -> Sweep:
    points: Sweep = {}
    for setting, variant in variants.items():
        if not (left_s := run.remaining_s):
            break
        share = min(1 / (len(variants) - len(points)), MAX_POINT_S / left_s)
        for_profit = variant.model_copy(update={"goal": "max-profit"})
        points[setting] = solve_scaled(
            partial(solve_with, auto), DIMENSIONS, for_profit, run.share(share)
        )
    return points
