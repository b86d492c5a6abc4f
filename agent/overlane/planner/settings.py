"""The `plan` section of an agent's config."""

from typing import Literal

from overlane.model.base import Model, Positive


class PlanConfig(Model):
    every_s: Positive = 300
    apply: Literal["manual", "auto"] = "manual"
    eligible: bool = True
    """Whether this node may be elected planner."""
    time_limit_s: Positive = 30
