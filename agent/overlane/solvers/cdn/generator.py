"""Problems like those of the paper's section 4."""

from typing import Any

import numpy as np
from pydantic import Field
from scipy.sparse.csgraph import shortest_path

from overlane.model.base import Amount, Model, Positive, Share
from overlane.solvers.kind import Floats

LINKS_OF_A_NEW_NODE = 2  # the fewest that give a Barabási-Albert graph cycles
LINK_THIRDS = (1, 5)  # of the mean delay, which is all that the paper gives
INSTALL_COST = (8_000, 12_000)  # the paper's
GROWTH = 1.9  # over the whole horizon: about 24% a year for three years
# Of a consumer in the last slot, before the scenario's scale. As in the paper, 20 physical sites
# then carry 50 consumers, and with 15 or 50 virtual sites 100 or 150.
LAST_DEMAND_MBPS = (500, 5_100)
NOISE_SHARE = 0.5  # of the demand's spread, on each figure, so that scenarios differ in shape too
MAX_DEMAND_MBPS = 20_000  # the paper's limit for one consumer in one slot


class Options(Model):
    """The flags of `overlane generate cdn`."""

    consumers: int = Field(50, ge=1, le=2_000)
    """Places with demand."""
    physical: int = Field(20, ge=0, le=500)
    """Candidate physical sites."""
    virtual: int = Field(15, ge=0, le=500)
    """Virtual sites."""
    slots: int = Field(36, ge=1, le=1_000)
    """Time slots."""
    scenarios: int = Field(10, ge=1, le=100)
    """Equally likely scenarios of demand."""
    demand_spread: Share = 0.2
    """How far the lowest and highest scenarios lie from the forecast, as a share of it."""
    price: Amount = 0.01
    """The cost of one virtual Mb/s for one slot."""
    price_spread: Share = 0.0
    """How far each virtual site's price may lie from that, as a share of it."""
    physical_mbps: Positive = 12_500
    """The capacity of a physical site."""
    virtual_mbps: Positive = 8_000
    """The capacity of a virtual site."""
    link_ms: Positive = 3
    """The mean delay of a link."""
    max_rtt_ms: Positive = 12
    """How far a near site may be."""
    service_level: Share = 0.95
    """The share of each slot's demand that near sites must serve."""


def generate(options: Options, seed: int) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    physical = [f"p{index}" for index in range(options.physical)]
    virtual = [f"v{index}" for index in range(options.virtual)]
    consumers = [f"c{index}" for index in range(options.consumers)]
    sites = physical + virtual
    nodes = random.permutation(len(sites) + len(consumers))
    rtt_ms = shortest_path(barabasi_albert(len(nodes), options.link_ms, random), directed=False)
    rtt_ms = rtt_ms[np.ix_(nodes[: len(sites)], nodes[len(sites) :])].round(2)
    factors = 1 + options.price_spread * random.uniform(-1, 1, len(virtual))
    prices = [float(f"{options.price * factor:.6g}") for factor in factors]
    return {
        "max_rtt_ms": options.max_rtt_ms,
        "service_level": options.service_level,
        "physical": [
            {"name": name, "cost": round(cost), "capacity_mbps": options.physical_mbps}
            for name in physical
            for cost in [random.uniform(*INSTALL_COST)]
        ],
        "virtual": [
            {"name": name, "cost_per_mbps": price, "capacity_mbps": options.virtual_mbps}
            for name, price in zip(virtual, prices, strict=True)
        ],
        "latency": {
            name: dict(zip(consumers, row, strict=True))
            for name, row in zip(sites, rtt_ms.tolist(), strict=True)
        },
        "scenarios": _scenarios(options, consumers, random),
    }


def barabasi_albert(nodes: int, link_ms: float, random: np.random.Generator) -> Floats:
    """The delay of each link, or 0. A new node links to others in proportion to their degree."""
    delay_ms = np.zeros((nodes, nodes))
    degree = np.zeros(nodes)
    shortest_ms, longest_ms = (link_ms * thirds / 3 for thirds in LINK_THIRDS)
    for node in range(1, nodes):
        odds = np.maximum(degree[:node], 1)
        count = min(node, LINKS_OF_A_NEW_NODE)
        peers = random.choice(node, count, replace=False, p=odds / odds.sum())
        delay_ms[node, peers] = random.uniform(shortest_ms, longest_ms, count)
        degree[peers] += 1
        degree[node] = count
    return delay_ms


def _scenarios(
    options: Options, consumers: list[str], random: np.random.Generator
) -> list[dict[str, Any]]:
    growth = GROWTH ** np.linspace(0, -1, options.slots)[::-1]
    forecast_mbps = random.uniform(*LAST_DEMAND_MBPS, (len(consumers), 1)) * growth
    spread, count = options.demand_spread, options.scenarios
    scales = np.linspace(1 - spread, 1 + spread, count) if count > 1 else [1.0]
    scenarios = []
    for index, scale in enumerate(scales):
        noise = random.uniform(
            1 - NOISE_SHARE * spread, 1 + NOISE_SHARE * spread, forecast_mbps.shape
        )
        demand_mbps = np.minimum(scale * forecast_mbps * noise, MAX_DEMAND_MBPS).round()
        table = dict(zip(consumers, demand_mbps.astype(int).tolist(), strict=True))
        scenarios.append(
            {"name": f"s{index}", "probability": 1 / len(scales), "demand_mbps": table}
        )
    return scenarios
