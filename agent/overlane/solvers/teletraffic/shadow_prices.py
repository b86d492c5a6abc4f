"""The traffic that each link of a network is offered, and the shadow prices that follow."""

import numpy as np

from overlane.policy.shadow_prices import OfferedTraffic, ShadowPrices, split_reward
from overlane.solvers.teletraffic.network import Array, Network

MAX_PRICED = 200_000  # circuits, since a link's shadow prices are a table with one entry for each


def route_rates(network: Network, capacity: Array, carried: Array) -> Array:
    """The calls that count on each route. An admitted call counts on the route that carried it.

    A refused call counts on its first route, and on each later one up to the first that can grow.
    """
    refused = np.maximum(1 - network.stream_routes @ carried, 0)[network.route_stream]
    can_grow = network.route_links @ (capacity + network.unit > network.max_capacity) == 0
    before = can_grow.cumsum() - can_grow
    reached = before == np.maximum.accumulate(before * network.is_first_route)
    return np.asarray(network.rate[network.route_stream] * (carried + refused * reached))


def link_earnings(network: Network, earnings: Array) -> Array:
    """Equation 3, summed: what each route earns is split among its links as `split_reward` does."""
    free = network.route_cost == 0
    by_cost = np.where(free, 0, earnings) / np.where(free, 1, network.route_cost)
    evenly = np.where(free, earnings, 0) / np.diff(network.route_links.indptr)
    return np.asarray(by_cost @ network.route_links * network.cost + evenly @ network.route_links)


def link_prices(
    network: Network, capacity: Array, rewards: Array, carried: Array
) -> list[ShadowPrices]:
    offers: list[list[OfferedTraffic]] = [[] for _ in network.links]
    costs, rates = network.cost.tolist(), route_rates(network, capacity, carried).tolist()
    for stream, own, reward in zip(
        network.streams, network.routes_of, rewards.tolist(), strict=True
    ):
        for route in own:
            rate, links = rates[route], network.routes[route]
            split = split_reward(reward, [costs[link] for link in links])
            for link, share in zip(links, split, strict=True):
                offers[link].append(OfferedTraffic(rate, stream.holding, stream.circuits, share))
    return [ShadowPrices.of(*pair) for pair in zip(capacity.tolist(), offers, strict=True)]
