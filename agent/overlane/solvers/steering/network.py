"""A steering problem as arrays, in the problem's own units."""

from itertools import pairwise

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.kind import Floats, Indices, or_infinity
from overlane.solvers.steering.problem import Steering

CLIENT, RELAY, HOST = range(3)  # what a node is to a path


class Network:
    """Numbers the routes, and lists what each takes of nodes and leases.

    A demand's routes are its paths and then its refusal, which visits no node. An arc is one
    direction of a lease: 2 × the lease's index, plus 1 if it runs against `between`.
    """

    def __init__(self, problem: Steering) -> None:
        self.problem = problem
        nodes, leases, demands = problem.nodes, problem.leases, problem.demands
        self.index_of = {node.name: index for index, node in enumerate(nodes)}
        self.node_cost = np.array([node.cost for node in nodes])
        self.stays_awake = np.array([n.always_awake or not n.cost for n in nodes], bool)
        self.limits = np.array([node.limits for node in nodes]).reshape(-1, 4)
        self.lease_price = np.array([lease.cost_per_mbps for lease in leases])
        self.min_mbps = np.array([lease.min_mbps for lease in leases])
        self.max_mbps = np.array([or_infinity(lease.max_mbps) for lease in leases])

        counts = np.array([len(demand.paths) + 1 for demand in demands], np.intp)
        self.refusal = counts.cumsum() - 1
        self.first_route = self.refusal - counts + 1
        self.demand_of = np.arange(len(demands)).repeat(counts)
        self.rank = np.arange(len(self.demand_of)) - self.first_route[self.demand_of]
        self.allowed = np.ones(len(self.rank), bool)
        self.allowed[self.refusal] = [demand.refusal_cost is not None for demand in demands]

        services = {service.name: index for index, service in enumerate(problem.services)}
        self.service_of = np.array([services[d.service] for d in demands], np.intp)[self.demand_of]
        self.instance_need = np.array([s.instance_need for s in problem.services]).reshape(-1, 4)
        self._walk_paths()

    def _walk_paths(self) -> None:
        problem, index_of = self.problem, self.index_of
        arcs = {}
        for index, lease in enumerate(problem.leases):
            arcs[lease.between], arcs[lease.between[::-1]] = 2 * index, 2 * index + 1
        costs: list[float] = []
        lanes: list[float] = []
        visits: list[int] = []  # flat, since numpy is slow to read tuples
        hops: list[int] = []
        for demand in problem.demands:
            for path in demand.paths:
                route, names = len(costs), path.nodes
                costs.append(path.cost)
                lanes.append(demand.lanes if path.lanes is None else path.lanes)
                role = CLIENT
                for hop in pairwise(names):
                    visits += (route, index_of[hop[0]], role)
                    role = RELAY
                    if hop in arcs:
                        hops += (route, arcs[hop])
                visits += (route, index_of[names[-1]], HOST)
            costs.append(demand.refusal_cost or 0.0)
            lanes.append(0.0)
        self.visit_route, self.visit_node, self.visit_role = (
            np.array(visits, np.intp).reshape(-1, 3).T
        )
        needs = np.array([(s.client_need, s.relay_need, s.host_need) for s in problem.services])
        need = needs.reshape(-1, 3, 4)[self.service_of[self.visit_route], self.visit_role]
        self.visit_need: Floats = need * np.array(lanes)[self.visit_route, None]

        rates = [(s.lane.request_mbps, s.lane.reply_mbps) for s in problem.services]
        lane_mbps = np.array(rates).reshape(-1, 2)[self.service_of]
        room = np.array([demand.lanes for demand in problem.demands])[self.demand_of]
        route_of, arc_of = np.array(hops, np.intp).reshape(-1, 2).T
        self.hop_route: Indices = route_of
        self.hop_lease: Indices = arc_of // 2
        load = lane_mbps[route_of] * room[route_of, None]
        # The first column runs along `between`, and the second against it.
        self.hop_mbps: Floats = np.where(arc_of[:, None] % 2, load[:, ::-1], load)

        mean = np.array(
            [d.lanes if d.mean_lanes is None else d.mean_lanes for d in problem.demands]
        )
        price = np.array([node.cost_per_mbps for node in problem.nodes])[self.visit_node]
        by_use = totals(self.visit_route, price * (self.visit_role != CLIENT), len(costs))
        self.route_cost: Floats = costs + by_use * mean[self.demand_of] * lane_mbps.sum(axis=1)

    def capacity_mbps(self, shares: Floats) -> Floats:
        """The least that carries these shares on each lease, within its bounds."""
        load = np.zeros((len(self.min_mbps), 2))
        np.add.at(load, self.hop_lease, self.hop_mbps * shares[self.hop_route, None])
        capacity: Floats = load.max(axis=1).clip(self.min_mbps, self.max_mbps)
        return capacity

    def peak(self, routes: Indices, places: Indices, amounts: Floats, count: int) -> Floats:
        """The most that each place can be asked for: every demand on its heaviest route there."""
        pairs, pair_of = np.unique(self.demand_of[routes] * count + places, return_inverse=True)
        heaviest = np.zeros((len(pairs), amounts.shape[1]))
        np.maximum.at(heaviest, pair_of, amounts)
        peak = np.zeros((count, amounts.shape[1]))
        np.add.at(peak, pairs % count, heaviest)
        return peak
