"""A plan's fields, for the OpenAPI document. A plan itself is passed on as its planner wrote it."""

from typing import Any, Literal, NotRequired

from pydantic import ConfigDict, with_config
from typing_extensions import TypedDict

from overlane.planner.maker import Trigger
from overlane.planner.plans import Settings


class Outlook(TypedDict):
    """The overlay before a plan's actions, or after them."""

    cost_per_hour: float
    blocking: float
    servers: int


@with_config(ConfigDict(extra="allow"))
class SolverResult(TypedDict):
    """As `overlane solve --json` prints it. Each kind has further fields."""

    kind: str
    status: Literal["optimal", "feasible", "infeasible", "unknown"]
    objective: NotRequired[float | None]
    bound: NotRequired[float | None]
    gap: NotRequired[float | None]
    reason: NotRequired[str | None]


_Subject = TypedDict(
    "_Subject",
    {
        "node": str,
        "service": str,
        "ingress": str,
        "paths": list[list[str]],
        "between": tuple[str, str],
        "from_mbps": float,
        "to_mbps": float,
        "factor": float,
        "lane": str,
        "from": str,
        "to": str,
        "key": str,
    },
    total=False,
)


class PlanAction(_Subject):
    """One step of a plan. Which of the optional fields it has depends on `action`."""

    action: Literal[
        "wake", "standby", "resize-lease", "steer", "set-reward", "prestart", "move-lane"
    ]
    reason: str
    gain: str
    gain_per_hour: float
    status: Literal["proposed", "done", "failed"]
    error: NotRequired[str]


class PlanAnswer(TypedDict):
    """The planner's advice. One of release 1.0 gives no `trigger` and no `settings`."""

    id: str
    planner: str
    time: float
    expires: float
    trigger: NotRequired[Trigger]
    settings: NotRequired[Settings]
    thin: bool
    history_s: float
    silent: list[str]
    today: Outlook | None
    proposed: Outlook | None
    actions: list[PlanAction]
    results: dict[str, SolverResult]
    skipped: dict[str, str]
    notes: list[str]
    serial: int
    revision: int
    basis: dict[str, Any]
