"""What a replay found. Totals leave out the warm-up, and periods do not."""

from pydantic import BaseModel, Field


class LeaseSize(BaseModel):
    """A lease in one period. None is no limit."""

    between: tuple[str, str]
    capacity_mbps: float | None


class Period(BaseModel):
    """One `every_s`. Whatever was leased or awake at any moment of it is paid for throughout."""

    start_s: float
    leases: list[LeaseSize]
    awake: list[str]
    arrivals: int
    refused: int
    erlangs: float
    """The true offered load."""
    cost: float
    actions: int
    """How many were carried out."""


class Provision(BaseModel):
    """What one of the two reference plans pays for in a period."""

    leases: list[LeaseSize]
    awake: list[str]
    cost: float
    blocking: float
    """By Erlang's formula."""


class Reference(BaseModel):
    """A plan that the replayed one is measured against."""

    cost: float
    blocking: float
    periods: list[Provision]


class ServiceTotals(BaseModel):
    """How one service fared."""

    arrivals: int
    refused: int
    blocking: float
    max_blocking: float | None


class ReplayResult(BaseModel):
    """What `overlane replay --json` prints."""

    cost: float
    blocking: float
    revenue: float
    services: dict[str, ServiceTotals]
    hindsight: Reference
    """The plan that knows each period's true rate, meets the limits in each, and changes freely."""
    fixed: Reference
    """The cheapest plan that never changes, and meets the limits over the whole time."""
    periods: list[Period]
    warnings: list[str] = Field(default_factory=list)
    """What the command assumed or estimated in reading the files."""
