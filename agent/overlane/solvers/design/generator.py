"""Random problems: the paper's full meshes (section 5), and transit-stub networks."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from overlane.errors import InputError
from overlane.model.base import Amount, Model, Whole
from overlane.solvers.design.problem import Goal, Homes
from overlane.solvers.design.transit_stub import STUB_LINK_CHANCE, Topology, transit_stub
from overlane.solvers.kind import Floats, Indices

# The paper's values.
SIDE = 1000.0  # of the square that holds everything
ISP_SIDE = 200.0  # of one provider's part of it
REACH = 100.0  # from a user or a destination to its sites
LINK_MBPS = ACCESS_MBPS = 50
EGRESS_MBPS = 100
DEMAND_MBPS = {"random": 0.5, "transit-stub": 0.01}  # 0.5 would overfill a stub's one link

MAX_DRAWS = 10_000  # for one point, before the options are refused
MAX_LENGTH = 1e6  # a thousand times the paper's square, and far from overflow
MIN_LINK_CHANCE = 0.2  # with less, a connected stub domain takes too many draws

Count = Annotated[Whole, Field(ge=1, le=1000)]
Length = Annotated[Amount, Field(gt=0, le=MAX_LENGTH)]
LinkChance = Annotated[Amount, Field(ge=MIN_LINK_CHANCE, le=1)]


class Options(Model):
    """The flags of `overlane generate design`."""

    topology: Literal["random", "transit-stub"] = "random"
    """A full mesh, or a backbone with stub domains."""
    sites: Count = 30
    """How many candidate sites."""
    users: Count = 20
    """How many users."""
    destinations: Count = 20
    """How many destinations."""
    demand_mbps: Amount | None = None
    """From each user to each destination: 0.5, or 0.01 for transit-stub."""
    install_cost: Amount = 10
    """Of each site; 0 leaves only assignment and routing."""
    goal: Goal = "min-cost"
    """Serve everybody at the least cost, or whoever pays."""
    price: Amount = 10
    """The mean price per Mb/s; users' prices are from half of it to one and a half."""
    budget: Amount | None = None
    """The most that the design may cost."""
    homes: Homes = 1
    """How many sites serve each user."""
    side: Length = SIDE
    """Of the square that holds the sites; a provider has 200 by 200 of it."""
    reach: Length | None = None
    """From a user or destination to its sites: 100, or for transit-stub one stub site each."""
    stub_link_chance: LinkChance | None = None
    """That two sites of a stub domain are linked: 0.42."""

    @model_validator(mode="after")
    def _check_flags(self) -> Self:
        if self.stub_link_chance is not None and self.topology != "transit-stub":
            raise ValueError("stub_link_chance needs the topology transit-stub")
        return self


@dataclass(frozen=True)
class Endpoint:
    """Where a user or a destination lies, and the sites that it can attach to."""

    place: Floats
    sites: Indices


@dataclass(frozen=True)
class Scenario:
    """All that is random in a problem, with the places that its file leaves out."""

    topology: Topology
    link_costs: Floats  # by pair
    users: list[tuple[float, Endpoint]]  # each with its price, as a multiple of the mean
    destinations: list[Endpoint]


def generate(options: Options, seed: int) -> dict[str, Any]:
    return problem_of(draw_scenario(options, seed), options)


def problem_of(scenario: Scenario, options: Options) -> dict[str, Any]:
    sites = [f"s{j}" for j in range(options.sites)]
    destinations = [f"d{k}" for k in range(options.destinations)]
    mbps = DEMAND_MBPS[options.topology] if options.demand_mbps is None else options.demand_mbps
    links = zip(scenario.topology.pairs.tolist(), scenario.link_costs.tolist(), strict=True)
    problem: dict[str, Any] = {"goal": options.goal, "homes": options.homes}
    if options.budget is not None:
        problem["budget"] = options.budget
    return problem | {
        "sites": [
            {"name": name, "install_cost": options.install_cost, "access_mbps": ACCESS_MBPS}
            for name in sites
        ],
        "links": [
            {"from": sites[tail], "to": sites[head], "cost": cost, "capacity_mbps": LINK_MBPS}
            for (a, b), cost in links
            for tail, head in ((a, b), (b, a))
        ],
        "users": [
            {
                "name": f"u{i}",
                "price": round(options.price * multiple, 4),
                "demand_mbps": dict.fromkeys(destinations, mbps),
                "access": {sites[j]: 1 for j in user.sites},
            }
            for i, (multiple, user) in enumerate(scenario.users)
        ],
        "destinations": [
            {
                "name": name,
                "egress": {sites[j]: {"cost": 1, "capacity_mbps": EGRESS_MBPS} for j in end.sites},
            }
            for name, end in zip(destinations, scenario.destinations, strict=True)
        ],
    }


def draw_scenario(options: Options, seed: int) -> Scenario:
    random = np.random.default_rng(seed)
    topology = _topology(options, random)

    def endpoint(homes: int) -> Endpoint:
        if options.topology == "transit-stub" and options.reach is None:
            return _at_stub_sites(topology, homes, random)
        return _in_reach(topology, options.reach or REACH, homes, random)

    return Scenario(
        topology,
        _link_costs(topology, random),
        [(random.uniform(0.5, 1.5), endpoint(options.homes)) for _ in range(options.users)],
        [endpoint(1) for _ in range(options.destinations)],
    )


def _topology(options: Options, random: np.random.Generator) -> Topology:
    sites, side = options.sites, options.side
    if options.topology == "random":
        pairs = np.column_stack(np.triu_indices(sites, 1))
        return Topology(side, random.uniform(0, side, (sites, 2)), pairs, np.arange(sites))
    drawn = transit_stub(sites, options.stub_link_chance or STUB_LINK_CHANCE, random)
    return replace(drawn, side=side, places=drawn.places / drawn.side * side)


def _link_costs(topology: Topology, random: np.random.Generator) -> Floats:
    """1 within an ISP's square; otherwise the distance in squares, give or take a half."""
    a, b = topology.places[topology.pairs.T]
    peering = np.linalg.norm(a - b, axis=1) / ISP_SIDE * random.uniform(0.5, 1.5, len(a))
    return np.where((a // ISP_SIDE == b // ISP_SIDE).all(axis=1), 1.0, peering.round(4))


def _in_reach(
    topology: Topology, reach: float, at_least: int, random: np.random.Generator
) -> Endpoint:
    """A random point, drawn again until enough sites are near."""
    for _ in range(MAX_DRAWS):
        place = random.uniform(0, topology.side, 2)
        near = np.flatnonzero(topology.distances(place) <= reach)
        if len(near) >= at_least:
            return Endpoint(place, near)
    raise InputError(
        f"No place is near {at_least} sites. Ask for more sites, fewer homes or a longer reach."
    )


def _at_stub_sites(topology: Topology, count: int, random: np.random.Generator) -> Endpoint:
    """One link for each home: the paper's counts of links leave room for no more."""
    if len(topology.access_sites) < count:
        raise InputError(
            f"A user needs {count} stub sites, but the network has {len(topology.access_sites)}. "
            "Ask for more sites or fewer homes."
        )
    sites = np.sort(random.choice(topology.access_sites, count, replace=False))
    return Endpoint(topology.places[sites[0]], sites)
