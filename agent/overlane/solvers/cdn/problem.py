"""A `cdn` problem as users write it, and its result. Slots are numbered from 1."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Literal, Self

from pydantic import BaseModel, Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from overlane.errors import suggest
from overlane.files.demand import Demand, demand_file, read_demand
from overlane.files.latency import Latency, LatencyField
from overlane.model.base import Model, Name, Share, require_unique
from overlane.solvers.kind import Result, Status
from overlane.solvers.units import Quantity

PROBABILITY_TOLERANCE = 1e-5  # so that a third may be written 0.333333
MAX_WARNINGS = 10  # about names; the rest are counted


class Site(Model):
    """What physical and virtual sites have in common."""

    name: Name
    at: Name | None = None
    """Its name in `latency`, if not its own."""
    capacity_mbps: Quantity | None = None

    @property
    def place(self) -> str:
        return self.at or self.name


class PhysicalSite(Site):
    """A site that can be installed, and then serves at no further cost."""

    cost: Quantity = 0.0
    """Paid once, if it is installed."""


class VirtualSite(Site):
    """A site that is rented by the Mb/s."""

    cost_per_mbps: Quantity = 0.0
    """Paid in each slot, on what it serves."""


class Scenario(Model):
    """One possible course of the demand, with its probability."""

    name: Name
    probability: Share = 1.0
    demand_mbps: dict[Name, tuple[Quantity, ...]] = Field(default_factory=dict)
    """For each consumer, a figure for each slot. Or a table's path, or {file, sheet}."""

    @field_validator("demand_mbps", mode="wrap")
    @classmethod
    def _read_file(cls, value: Any, check: Callable[[Any], Any], info: ValidationInfo) -> Any:
        if not (named := demand_file(value, info.context)):
            return check(value)
        demand = read_demand(named.file, info.data.get("name", ""), named.sheet)
        return Demand(check(demand), demand.warnings)


class Cdn(Model):
    """Which physical sites to install, given virtual sites to rent and scenarios of demand."""

    kind: Literal["cdn"] = "cdn"
    max_rtt_ms: Quantity | None = None
    """A site is near a consumer up to this round trip."""
    service_level: Share = 0.0
    """The share of all consumers' demand that near sites serve, in every scenario and slot."""
    physical: tuple[PhysicalSite, ...] = ()
    virtual: tuple[VirtualSite, ...] = ()
    scenarios: tuple[Scenario, ...]
    routing: bool = False
    """Whether the result lists every flow."""
    latency: LatencyField = Field(default_factory=lambda: Latency({}), validate_default=True)

    @property
    def sites(self) -> tuple[Site, ...]:
        return (*self.physical, *self.virtual)

    @property
    def consumers(self) -> list[str]:
        return _consumers(self.scenarios)

    @property
    def slots(self) -> int:
        return next((len(row) for s in self.scenarios for row in s.demand_mbps.values()), 0)

    def physical_names(self, chosen: Iterable[bool]) -> list[str]:
        return [site.name for site in compress(self.physical, chosen)]

    @field_validator("scenarios")
    @classmethod
    def _check_scenarios(cls, scenarios: tuple[Scenario, ...]) -> tuple[Scenario, ...]:
        if not scenarios:
            raise ValueError("expected at least one scenario")
        require_unique((scenario.name for scenario in scenarios), "scenario")
        total = math.fsum(scenario.probability for scenario in scenarios)
        if abs(total - 1) > PROBABILITY_TOLERANCE:
            raise ValueError(f"each has a probability, and they must sum to 1, not {total:.6g}")
        with_length: dict[int, str] = {}
        for scenario in scenarios:
            for consumer, row in scenario.demand_mbps.items():
                with_length.setdefault(len(row), f"{consumer!r} in scenario {scenario.name!r}")
        if len(with_length) > 1:
            found = ", but ".join(f"{who} has {n}" for n, who in list(with_length.items())[:2])
            raise ValueError(f"demand_mbps needs the same number of time slots everywhere: {found}")
        return scenarios

    @field_validator("latency")
    @classmethod
    def _add_warnings(cls, latency: Latency, info: ValidationInfo) -> Latency:
        """`latency` is the last field, so that this sees the others."""
        given = info.data
        places = [site.place for site in (*given.get("physical", ()), *given.get("virtual", ()))]
        scenarios = given.get("scenarios", ())
        consumers = _consumers(scenarios)
        complete = {"physical", "virtual", "scenarios"} <= given.keys()
        if complete:  # else those keys have their own errors
            latency.require_any([*places, *consumers])
        of_demand = (w for each in scenarios for w in getattr(each.demand_mbps, "warnings", ()))
        latency = replace(latency, warnings=(*latency.warnings, *dict.fromkeys(of_demand)))
        if given.get("max_rtt_ms") is None:
            return latency
        warnings = list(_name_warnings(latency, places, consumers))
        if complete:
            warnings += _unless_any_pair(latency, places, consumers)
        if len(warnings) > MAX_WARNINGS:
            warnings[MAX_WARNINGS:] = [f"{len(warnings) - MAX_WARNINGS} more names are in doubt."]
        if not given.get("service_level"):
            warnings.append("max_rtt_ms binds nothing until service_level is above 0.")
        return replace(latency, warnings=(*latency.warnings, *warnings))

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        require_unique((site.name for site in self.sites), "site")
        return self


def _consumers(scenarios: Sequence[Scenario]) -> list[str]:
    return list(dict.fromkeys(name for scenario in scenarios for name in scenario.demand_mbps))


def _unless_any_pair(latency: Latency, places: list[str], consumers: list[str]) -> list[str]:
    """A file with no round trip from a site to a consumer was misread, if it lacks either side."""
    measured = (latency.rtt_ms.get(place, {}).keys() for place in places)
    if not latency.source or not (places and consumers) or len({*places, *consumers}) == 1:
        return []
    if not all(peers.isdisjoint(consumers) for peers in measured):
        return []
    for what, names, others in (("site", places, consumers), ("consumer", consumers, places)):
        latency.require_measured([name for name in names if name not in others] or names, what)
    return [f"{latency.source} has no round trip between any site and any consumer."]


def _name_warnings(latency: Latency, places: list[str], consumers: list[str]) -> Iterator[str]:
    """A missing pair is allowed, so a misspelling would otherwise only change the answer."""
    rows = latency.rtt_ms
    unused = sorted(rows.keys() - {*places, *consumers})
    for what, names, others in (("site", places, consumers), ("consumer", consumers, places)):
        for name in dict.fromkeys(names):
            if name not in rows:
                hint = latency.hint(name, unused) or "."
                yield f"The {what} {name!r} is not in latency, so its pairs count as too far{hint}"
            elif missing := set(others) - rows[name].keys() - {name}:
                # Another spelling of the name would hold the pairs that this one lacks.
                candidates = [other for other in unused if missing >= rows[other].keys()]
                if hint := suggest(name, candidates):
                    yield f"The {what} {name!r} lacks pairs that an unused name has{hint}"


@dataclass(slots=True)
class Flow:
    """What one site sends to one consumer in one slot of a scenario."""

    scenario: str
    slot: int
    site: str
    consumer: str
    mbps: float


class Shortfall(BaseModel):
    """The demand that cannot be served in one slot of a scenario."""

    scenario: str
    slot: int
    mbps: float


class Alternative(BaseModel):
    """Another way to plan, evaluated on the same scenarios."""

    status: Status
    cost: float | None = None
    saving: float | None = None
    """Its cost less the result's."""
    installed: list[str] = Field(default_factory=list)
    reason: str | None = None
    """Why it fails, or that time cut it short."""


class CdnResult(Result):
    """The sites to install, their cost, and the alternatives to compare them with."""

    installed: list[str] = Field(default_factory=list)
    physical_cost: float | None = None
    expected_virtual_cost: float | None = None
    shortfall: Shortfall | None = None
    """The worst, in an infeasible problem."""
    physical_only: Alternative | None = None
    virtual_only: Alternative | None = None
    mean_demand: Alternative | None = None
    routing: list[Flow] | None = None
    _unlisted: list[Flow] | None = PrivateAttr(None)

    @property
    def flows(self) -> list[Flow] | None:
        """The routing, whether or not the result prints it."""
        return self._unlisted if self.routing is None else self.routing

    def attach(self, flows: list[Flow], *, listed: bool) -> None:
        self.routing, self._unlisted = (flows, None) if listed else (None, flows)
