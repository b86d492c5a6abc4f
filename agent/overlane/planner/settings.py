"""The `plan` section of an agent's config."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from overlane.model.base import Model, Positive, Share, Whole


class HookConfig(Model):
    command: tuple[str, ...] = ()
    """Gets the action as JSON on standard input, and must exit with 0."""
    url: Annotated[str, Field(pattern=r"^https?://[^/\s]")] | None = None
    """Gets the action in a POST, and must answer 2xx."""
    timeout_s: Positive = 30

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if bool(self.command) == bool(self.url):
            raise ValueError("expected either `command` or `url`")
        return self


class PlanConfig(Model):
    every_s: Positive = 300
    apply: Literal["manual", "auto"] = "manual"
    eligible: bool = True
    """Whether this node may be elected planner."""
    time_limit_s: Positive = 30
    """For all kinds together."""
    memory_mib: Positive = 2048
    """A solver that takes more is killed."""
    max_moves: Whole = 50
    """Of lanes, in one plan."""
    min_gain: Share = 0.1
    """The least share of a lease, or of the servers in use, that is worth giving up."""
    max_blocking: Annotated[Share, Field(ge=1e-9)] = 0.01
    """For services with neither a `charge` nor a limit of their own."""
    hour_s: Annotated[float, Field(ge=1)] = 3600
    """The length of an hour, for history and costs. Shorten it on all nodes to speed up a day."""
    forget_s: Positive = 3600
    """A member dead for so long no longer counts toward a majority."""
    hook: HookConfig | None = None
    """Called for each action that costs or saves money."""
