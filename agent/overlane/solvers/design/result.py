"""Builds the result of any method. If there is no design, it says why, and so what to change."""

import copy
from collections.abc import Callable, Iterable

import numpy as np

from overlane.errors import listed
from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import compact_assignment
from overlane.solvers.design.auto import auto
from overlane.solvers.design.network import ROUNDING, Network, exceeds
from overlane.solvers.design.paths import option_costs, trees_over
from overlane.solvers.design.presolve import presolved
from overlane.solvers.design.problem import Design, DesignResult
from overlane.solvers.design.routing import shortfall
from overlane.solvers.design.solution import Incumbent
from overlane.solvers.kind import Indices, SolverRun, quote_names
from overlane.solvers.units import BANDWIDTH, MONEY, Units

DIGITS = 10  # so that a limit and a load just above it read differently
UNEXPLAINED = "The capacities cannot carry every user's demand; time ran out before finding which."

Method = Callable[[Network, SolverRun], Incumbent]


def solve_with(method: Method, problem: Design, run: SolverRun) -> DesignResult:
    network = Network(problem)
    if reason := _precheck(network, run.units):
        return DesignResult(status="infeasible", reason=reason)
    reduced = presolved(network)
    if reduced is not network and _precheck(reduced, run.units):
        result = DesignResult(status="infeasible")  # the budget rules out a site that is needed
    else:
        result = method(reduced, run).result()
    if result.status == "infeasible":
        result.reason = _diagnose(network, run)
    return result


def _precheck(network: Network, units: Units) -> str | None:
    """A reason that shows without solving. Under `max-profit`, serving nobody is feasible."""
    if network.for_profit:
        return None
    return (
        _user_without_sites(network)
        or _destination_without_egress(network, units)
        or _user_without_paths(network, units)
    )


def _diagnose(network: Network, run: SolverRun) -> str:
    """The reason for a problem that passed `_precheck` and was then proved infeasible."""
    if network.problem.budget is None:
        return _capacity_reason(network, run)
    unlimited = Network(network.problem.model_copy(update={"budget": None}))
    cheapest = auto(unlimited, run.share(0.5)).result()
    if cheapest.status == "infeasible":
        return _capacity_reason(unlimited, run)
    budget = run.units.text(network.budget, MONEY, DIGITS)
    reason = f"Not every user can be served within the budget of {budget}"
    if cheapest.cost is None:
        return f"{reason} and the capacities."
    found = "" if cheapest.status == "optimal" else " found"
    cost = run.units.text(cheapest.cost, MONEY, DIGITS)
    return f"{reason}: the cheapest design{found} costs {cost}."


def _user_without_sites(network: Network) -> str | None:
    users = network.problem.users
    if isolated := [user.name for user in users if not user.access]:
        return f"There is no site in the access of user {quote_names(isolated)}."
    for user in users:
        if len(user.access) < network.homes:
            return (
                f"User {user.name!r} needs {network.homes} homes, but has access to only "
                f"{quote_names(list(user.access))}."
            )
    return None


def _destination_without_egress(network: Network, units: Units) -> str | None:
    capacity = totals(network.head, network.capacity_mbps, len(network.names))[network.sites :]
    wanted = network.demand_mbps.sum(axis=0) * network.homes
    for k in np.flatnonzero(exceeds(wanted, capacity)):
        destination = network.problem.destinations[k]
        senders = _user_names(network, np.flatnonzero(network.demand_mbps[:, k]))
        has = f"only {_mbps(capacity[k], units)} of egress" if destination.egress else "no egress"
        return (
            f"Destination {destination.name!r} has {has}, and must take {_mbps(wanted[k], units)} "
            f"from {senders}."
        )
    return None


def _user_without_paths(network: Network, units: Units) -> str | None:
    possible = np.isfinite(option_costs(network, network.all_sites))
    options = np.bincount(network.option_user[possible], minlength=network.users)
    for i in np.flatnonzero(options < network.homes):
        distance = trees_over(network, network.all_sites).distance
        faults = []
        for site in network.option_site[(network.option_user == i) & ~possible]:
            name = network.names[site]
            lost = np.flatnonzero(np.isinf(distance[:, site]) & (network.demand_mbps[i] > 0))
            faults.append(
                f"{name!r} has no path to destination {network.names[network.sites + lost[0]]!r}"
                if lost.size
                else f"{name!r} has only {_mbps(network.access_mbps[site], units)} of access"
            )
        return (
            f"User {network.problem.users[i].name!r} has too few sites that can carry its "
            f"{_mbps(network.user_mbps[i], units)}: {listed(faults)}."
        )
    return None


def _capacity_reason(network: Network, run: SolverRun) -> str:
    """Assigns as many users as access allows. If all fit, a link or an egress is too small."""
    by_access = copy.copy(network)
    by_access.intake_mbps = network.access_mbps
    assignment = compact_assignment(by_access, option_costs(network, network.all_sites))
    program, units = assignment.program, run.units
    program.cost[:] = 0
    program.cost[assignment.served], program.lower[assignment.served] = -1, 0
    solution = program.solve(run.share(0.5))
    if not solution.found:
        return UNEXPLAINED
    if (left_out := np.flatnonzero(solution.values[assignment.served] == 0)).size:
        proved = solution.status == "optimal"
        return _access_reason(network, left_out, units) if proved else UNEXPLAINED
    shortfall_mbps, arcs = shortfall(network, solution.values[assignment.homed] > 0.5, run)
    if not arcs.size:
        return UNEXPLAINED
    limits = [f"{network.arc_name(a)} ({_mbps(network.capacity_mbps[a], units)})" for a in arcs]
    users = _user_names(network, np.flatnonzero(shortfall_mbps > ROUNDING * network.user_mbps))
    return (
        f"No choice of homes fits the capacities. In one, {_mbps(shortfall_mbps.sum(), units, 6)} "
        f"from {users} finds no room on {listed(limits)}."
    )


def _access_reason(network: Network, left_out: Indices, units: Units) -> str:
    sites = np.unique(network.option_site[np.isin(network.option_user, left_out)])
    limited = sites[np.isfinite(network.access_mbps[sites])]
    limits = [f"{network.names[j]!r} ({_mbps(network.access_mbps[j], units)})" for j in limited]
    return (
        f"The sites' access has room for only {network.users - left_out.size} of "
        f"{network.users} users: there is none for {_user_names(network, left_out)} "
        f"at {listed(limits)}."
    )


def _mbps(amount: float, units: Units, digits: int = DIGITS) -> str:
    return f"{units.text(amount, BANDWIDTH, digits)} Mb/s"


def _user_names(network: Network, users: Iterable[int]) -> str:
    return quote_names([network.problem.users[i].name for i in users])
