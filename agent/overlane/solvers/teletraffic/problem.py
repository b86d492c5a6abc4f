"""Links and streams as users write them. Cost, rate and holding share one unit of time."""

from collections import defaultdict
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from overlane.model.base import Model, Name, Positive, Share, Whole, require_unique
from overlane.solvers.kind import require_known
from overlane.solvers.units import Quantity

MAX_BUSY = 1e9  # circuits of load on one link; Erlang B takes O(√load) steps
MAX_BUSY_MIXED = 5e6  # with several widths, Kaufman-Roberts visits every circuit
MAX_WIDTH_MIXED = 10_000  # the recursion and the FFT both keep a window this wide, or wider
LEAST_LIMIT = 1e-12  # blocking is 1 less the carried share, so less is lost in rounding


def _computable(limit: float) -> float:
    if 0 < limit < LEAST_LIMIT:
        raise ValueError(f"a limit below {LEAST_LIMIT:g} is lost in rounding, got {limit:g}")
    return limit


Limit = Annotated[Share, AfterValidator(_computable)]
Circuits = Annotated[Whole, Field(ge=1)]


class Link(Model):
    """A link on which circuits can be leased."""

    name: Name
    cost: Quantity = 0
    """Of one circuit for one unit of time."""
    max_capacity: Whole | None = None
    step: Circuits = 1
    """Capacity is sold in multiples of this many circuits."""


class Stream(Model):
    """A class of calls that arrive at random and have the same routes and terms."""

    name: Name
    rate: Quantity = 0
    """Calls offered in one unit of time."""
    holding: Positive = 1
    circuits: Circuits = 1
    """That a call takes on each link of its route."""
    charge: Quantity = 0
    """Earned for each call admitted."""
    max_blocking: Limit | None = None
    routes: tuple[tuple[Name, ...], ...] = ()
    """In order of preference."""

    @model_validator(mode="after")
    def _check_routes(self) -> Self:
        for index, route in enumerate(self.routes):
            if not route:
                raise ValueError("a route needs at least one link")
            if len(set(route)) < len(route):
                raise ValueError(f"the route {list(route)} crosses a link twice")
            if set(route) in map(set, self.routes[:index]):
                raise ValueError(f"the route {list(route)} is listed twice")
        return self

    @property
    def load(self) -> float:
        return self.rate * self.holding


class Traffic(Model):
    """The links and streams that both kinds of problem have."""

    links: tuple[Link, ...] = ()
    streams: tuple[Stream, ...] = ()

    @model_validator(mode="after")
    def _check_links(self) -> Self:
        require_unique((link.name for link in self.links), "link")
        require_unique((stream.name for stream in self.streams), "stream")
        known = {link.name for link in self.links}
        users = defaultdict(list)
        for stream in self.streams:
            used = dict.fromkeys(name for route in stream.routes for name in route)
            require_known(used, known, "link", f"stream {stream.name!r}")
            for name in used:
                users[name].append(stream)
        for name, streams in users.items():
            _require_computable(name, [stream for stream in streams if stream.rate])
        return self


def _require_computable(link: str, streams: list[Stream]) -> None:
    widths = {stream.circuits for stream in streams}
    busy = sum(stream.load * stream.circuits for stream in streams)
    most = MAX_BUSY_MIXED if len(widths) > 1 else MAX_BUSY
    if busy > most:
        raise ValueError(
            f"link {link!r} is offered {busy:.3g} circuits of load, and the most is {most:g}; "
            "count in larger circuits, and give rate and holding in one unit of time"
        )
    if len(widths) > 1 and max(widths) > MAX_WIDTH_MIXED:
        raise ValueError(
            f"link {link!r} mixes bandwidths, so a call may take {MAX_WIDTH_MIXED} circuits at "
            f"most, not {max(widths)}; count in larger circuits"
        )
