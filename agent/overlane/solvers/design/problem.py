"""A network design problem as users write it, and its result."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from overlane.model.base import Model, Name, Whole, require_unique
from overlane.solvers.kind import Result, require_known
from overlane.solvers.units import Quantity

Goal = Literal["min-cost", "max-profit"]
Homes = Annotated[Whole, Field(ge=1)]


class Site(Model):
    """A place where an overlay node can be installed."""

    name: Name
    install_cost: Quantity = 0.0
    access_mbps: Quantity | None = None
    """The most that its users may send in all."""


class Pipe(Model):
    """The cost and the capacity of a link or an egress."""

    cost: Quantity = 0.0
    """Per Mb/s."""
    capacity_mbps: Quantity | None = None


class Link(Pipe):
    """A one-way link between two sites."""

    # Checking that each is a site is enough, and quicker over a mesh than checking it as a name.
    source: str = Field(alias="from")
    target: str = Field(alias="to")


class User(Model):
    """A source of traffic, which is served whole or not at all."""

    name: Name
    price: Quantity = 0.0
    """Paid per Mb/s of demand, once, however many homes carry it."""
    demand_mbps: dict[Name, Quantity] = Field(default_factory=dict)
    access: dict[Name, Quantity] = Field(default_factory=dict)
    """The sites that it can reach, with the cost per Mb/s."""


class Destination(Model):
    """A sink of traffic, with the sites that have an egress to it."""

    name: Name
    egress: dict[Name, Pipe] = Field(default_factory=dict)


class Design(Model):
    """Which sites to install, where users attach, and how their traffic is routed."""

    kind: Literal["design"] = "design"
    goal: Goal = "min-cost"
    budget: Quantity | None = None
    homes: Homes = 1
    """How many sites serve each user. Each is sized for the user's whole demand."""
    sites: tuple[Site, ...] = ()
    links: tuple[Link, ...] = ()
    users: tuple[User, ...] = ()
    destinations: tuple[Destination, ...] = ()

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        require_unique((site.name for site in self.sites), "site")
        require_unique((user.name for user in self.users), "user")
        require_unique((destination.name for destination in self.destinations), "destination")
        sites = {site.name for site in self.sites}
        destinations = {destination.name for destination in self.destinations}
        seen = set()
        for link in self.links:
            ends = (link.source, link.target)
            if ends in seen or link.source == link.target or not sites.issuperset(ends):
                title = f"the link from {link.source!r} to {link.target!r}"
                require_known(ends, sites, "site", title)
                raise ValueError(f"{title} is {'defined twice' if ends in seen else 'a loop'}")
            seen.add(ends)
        for user in self.users:
            require_known(user.access, sites, "site", f"user {user.name!r}")
            require_known(user.demand_mbps, destinations, "destination", f"user {user.name!r}")
        for destination in self.destinations:
            require_known(destination.egress, sites, "site", f"destination {destination.name!r}")
        return self


class Flow(BaseModel):
    """The traffic on one link for one destination."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    source: str = Field(alias="from")
    target: str = Field(alias="to")
    destination: str
    mbps: float


class Egress(BaseModel):
    """The traffic that leaves the overlay at one site for one destination."""

    site: str
    destination: str
    mbps: float


class DesignResult(Result):
    """The installed sites, the homes and the flows, with their cost and profit."""

    installed: list[str] = Field(default_factory=list)
    assignment: dict[str, list[str]] = Field(default_factory=dict)
    """The homes of each user that is served."""
    flows: list[Flow] = Field(default_factory=list)
    egress: list[Egress] = Field(default_factory=list)
    cost: float | None = None
    profit: float | None = None
