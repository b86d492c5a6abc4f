"""An answer that needs no solver, for a search that ran out of time before it had one."""

import math

import numpy as np

from overlane.solvers.kind import Floats
from overlane.solvers.steering.formulation import Answer, Formulation
from overlane.solvers.steering.network import Network
from overlane.solvers.steering.result import MIN_SHARE


class _Room:
    """What the nodes and leases have left, as routes are filled."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._of_node = network.limits.copy()
        self._of_lease = network.max_mbps[:, None].repeat(2, axis=1)
        self._running: set[tuple[int, int]] = set()
        routes = np.arange(len(network.rank) + 1)
        self._first_visit = network.visit_route.searchsorted(routes)
        self._first_hop = network.hop_route.searchsorted(routes)

    def take(self, route: int, wanted: float) -> float:
        """As much of that share as fits on the route. A refusal visits nothing, and takes all."""
        network = self._network
        visits = slice(*self._first_visit[route : route + 2])
        hops = slice(*self._first_hop[route : route + 2])
        nodes, need = network.visit_node[visits], network.visit_need[visits]
        leases, mbps = network.hop_lease[hops], network.hop_mbps[hops]
        if not len(nodes):
            return wanted
        room, instance = self._of_node[nodes], (int(nodes[-1]), int(network.service_of[route]))
        if instance not in self._running:
            room[-1] -= network.instance_need[instance[1]]
        share = min(wanted, _times(need, room), _times(mbps, self._of_lease[leases]))
        if share < MIN_SHARE or (room < 0).any():
            return 0.0
        self._running.add(instance)
        self._of_node[nodes] = (room - share * need).clip(0)
        self._of_lease[leases] -= share * mbps
        return share


def _times(need: Floats, room: Floats) -> float:
    return float((room[need > 0] / need[need > 0]).min(initial=math.inf))


def first_fit(formulation: Formulation, relaxed: Floats, bound: float) -> Answer:
    """Keeps what fits of the relaxation's shares, and gives the rest to the cheapest routes."""
    network, routes = formulation.network, formulation.routes
    room, shares = _Room(network), np.zeros(routes)
    left = np.ones(len(network.refusal))
    refusable = network.allowed[network.refusal][network.demand_of]
    order = np.lexsort((formulation.cost[:routes], refusable))
    for most in (relaxed, network.allowed):
        for route in order[most[order] >= MIN_SHARE].tolist():
            if (wanted := min(most[route], left[demand := network.demand_of[route]])) > 0:
                shares[route] += (taken := room.take(route, wanted))
                left[demand] -= taken
    if (left >= MIN_SHARE).any():
        return formulation.no_answer(bound)
    return Answer(shares, np.ones(len(formulation.optional), bool), math.inf, bound)
