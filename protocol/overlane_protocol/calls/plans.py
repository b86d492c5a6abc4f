"""Asking the planner for plans, and carrying out their actions."""

from typing import Literal, NamedTuple

from typing_extensions import TypedDict  # pydantic cannot use the one in Python 3.11

Stamps = dict[str, int]  # when each entry of the catalog was last written, in ms, by key


class PackedPlan(NamedTuple):
    """A plan as it is sent and stored."""

    plan: str  # JSON, which is `null` before the first plan
    problems: bytes  # JSON, compressed with zlib


class PlanCommand(NamedTuple):
    """Has the planner plan or apply, once it has seen the caller's writes to the catalog."""

    verb: Literal["run", "apply"]
    plan_id: str | None
    stamps: Stamps


class PlanOutcome(NamedTuple):
    """The plan after a command, and the writes that the caller should wait to see."""

    plan: PackedPlan
    stamps: Stamps


class Wake(NamedTuple):
    """Asks the planner to take a node off standby now."""

    node: str
    reason: str


class Replan(NamedTuple):
    """Asks for a plan now, as the caller is refusing lanes that the last one did not foresee."""

    service: str


class Replanned(NamedTuple):
    """What that plan did."""

    stamps: Stamps  # of its writes, which the caller should wait to see
    woken: tuple[str, ...]


class Steer(TypedDict):
    """The keys of a plan's `steer` action that its ingress reads."""

    service: str
    paths: list[list[str]]


class Prestart(TypedDict):
    """The key of a plan's `prestart` action that its node reads."""

    service: str


MoveLane = TypedDict("MoveLane", {"lane": str, "from": str, "to": str})  # likewise, of `move-lane`
