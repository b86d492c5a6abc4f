"""What each link of a network is offered, and the shadow prices that follow."""

import numpy as np

from overlane.policy.admission import Offer, ShadowPrices, split_reward
from overlane.solvers.teletraffic.network import Array, Network


def link_offers(
    network: Network, capacity: Array, rewards: Array, carried: Array
) -> list[list[Offer]]:
    """A call counts on the route that took it. A refused call counts on its first route, and
    on each later one up to the first that can still grow.
    """
    offers: list[list[Offer]] = [[] for _ in network.links]
    refused = np.maximum(1 - network.stream_routes @ carried, 0).tolist()
    capped = (network.route_links @ (capacity + network.unit > network.most) > 0).tolist()
    costs, shares = network.cost.tolist(), carried.tolist()
    for stream, routes, reward, unserved in zip(
        network.streams, network.routes_of, rewards.tolist(), refused, strict=True
    ):
        for route in routes:
            rate, links = stream.rate * (shares[route] + unserved), network.routes[route]
            split = split_reward(reward, [costs[link] for link in links])
            for link, part in zip(links, split, strict=True):
                offers[link].append(Offer(rate, stream.holding, stream.circuits, part))
            unserved *= capped[route]
    return offers


def link_prices(
    network: Network, capacity: Array, rewards: Array, carried: Array
) -> list[ShadowPrices]:
    offers = link_offers(network, capacity, rewards, carried)
    return [ShadowPrices.of(*pair) for pair in zip(capacity.tolist(), offers, strict=True)]
