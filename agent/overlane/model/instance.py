"""What a node tells the others about an instance."""

from typing import Literal

from overlane.model.base import Model, Whole


class InstanceReport(Model):
    status: Literal["starting", "ready", "failed"]
    lanes: Whole = 0
    error: str | None = None
