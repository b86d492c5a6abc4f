"""A design as arrays, and the incumbent: the best design that a search has found."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import median_low

import numpy as np

from overlane.solvers.design.network import ROUNDING, Network
from overlane.solvers.design.problem import DesignResult, Egress, Flow
from overlane.solvers.kind import OPTIMAL_GAP, Floats, Indices, Mask, SolverRun, status_of

SEARCH_GAP = OPTIMAL_GAP / 10  # so that rounding cannot undo a proof
SOLVER_TOLERANCE = 1e-6  # relative: how far the solver's own answers may pass the budget


@dataclass(frozen=True)
class DesignSolution:
    """The homes and flows of one design, from which its sites and its cost follow."""

    network: Network
    homed: Mask  # by option
    # The flows. An arc may appear more than once for a destination.
    arc: Indices
    destination: Indices
    mbps: Floats

    @cached_property
    def installed(self) -> Mask:
        """The sites with a user or a flow. Whatever enters a site also leaves it."""
        installed = np.zeros(self.network.sites, bool)
        installed[self.network.option_site[self.homed]] = True
        installed[self.network.tail[self.arc]] = True
        return installed

    @cached_property
    def cost(self) -> float:
        """Equation 15."""
        network = self.network
        return float(
            network.install_cost[self.installed].sum()
            + network.option_cost[self.homed].sum()
            + network.arc_cost[self.arc] @ self.mbps
        )

    @cached_property
    def profit(self) -> float:
        """Equation 20."""
        return self.network.revenue_of(self.homed) - self.cost

    @property
    def net_cost(self) -> float:
        """What every search minimises: the cost, less the revenue under `max-profit`."""
        return -self.profit if self.network.for_profit else self.cost


class Incumbent:
    """Owns the design of least net cost so far, and the lower bound on any net cost."""

    def __init__(self, network: Network, run: SolverRun) -> None:
        self.network = network
        self.design: DesignSolution | None = None
        self.net_cost = math.inf
        self.bound = -math.inf  # infinite once the problem is known to be infeasible
        self._run = run
        # For a profit near zero. By the median, as one user's revenue may dwarf any real profit.
        paying = network.revenue[network.revenue > 0] if network.for_profit else np.empty(0)
        self._tolerance = ROUNDING * len(paying) * median_low(paying.tolist() or [0])
        if network.for_profit:
            none = np.empty(0, np.intp)
            nobody = np.zeros(len(network.option_user), bool)
            self.update(DesignSolution(network, nobody, none, none, np.empty(0)))
        self.raise_bound(-float(network.revenue.sum()) if network.for_profit else 0.0)

    @property
    def cutoff(self) -> float:
        """A node whose bound reaches this net cost can be pruned."""
        return math.inf if self.design is None else self.cutoff_at(self.net_cost)

    def cutoff_at(self, net_cost: float) -> float:
        return net_cost - SEARCH_GAP * abs(net_cost) - self._tolerance

    @property
    def proved(self) -> bool:
        return self.bound >= self.cutoff

    def update(self, design: DesignSolution | None) -> None:
        affordable = self.network.budget * (1 + SOLVER_TOLERANCE)
        if design is not None and design.net_cost < self.net_cost and design.cost <= affordable:
            self.design, self.net_cost = design, design.net_cost
            self._report_progress()

    def raise_bound(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound
            self._report_progress()

    def result(self) -> DesignResult:
        if (design := self.design) is None:
            if self.bound == math.inf:
                return DesignResult(status="infeasible")
            return DesignResult(status="unknown", bound=self._objective(self.bound))
        network, names = self.network, self.network.names
        bound = self.net_cost if self.bound >= self.net_cost - 2 * self._tolerance else self.bound
        result = DesignResult(
            status=status_of(self.net_cost, bound),
            objective=self._objective(self.net_cost),
            bound=self._objective(bound),
            installed=[names[j] for j in np.flatnonzero(design.installed)],
            cost=_rounded(design.cost),
            profit=_rounded(design.profit),
        )
        for option in np.flatnonzero(design.homed):
            user = network.problem.users[network.option_user[option]]
            result.assignment.setdefault(user.name, []).append(names[network.option_site[option]])
        pairs = design.arc * network.destinations + design.destination
        keys, key_of = np.unique(pairs, return_inverse=True)
        for key, total in zip(keys.tolist(), np.bincount(key_of, design.mbps), strict=True):
            arc, k = divmod(key, network.destinations)
            tail, head = names[network.tail[arc]], names[network.head[arc]]
            to, mbps = names[network.sites + k], _rounded(total)
            if arc < network.links:
                result.flows.append(Flow(source=tail, target=head, destination=to, mbps=mbps))
            else:
                result.egress.append(Egress(site=tail, destination=to, mbps=mbps))
        return result

    def _objective(self, net_cost: float) -> float:
        return _rounded(-net_cost if self.network.for_profit else net_cost)

    def _report_progress(self) -> None:
        bound = min(self.bound, self.net_cost)
        self._run.progress(
            None if self.design is None else self._objective(self.net_cost),
            self._objective(bound) if math.isfinite(bound) else None,
        )


def _rounded(number: float) -> float:
    """So that 112 is not shown as 111.99999999999999, nor 0 as -0."""
    return float(f"{number:.12g}") + 0.0
