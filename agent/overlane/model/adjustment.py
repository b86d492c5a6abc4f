"""All that the planner of a locked overlay can change."""

from typing import Self

from overlane.model.base import Amount, Model, Positive
from overlane.model.catalog import STANDBY, Lease, NodeState, Reward


class Adjustment(Model):
    """The catalog entry `plan/KEY`. It holds until an operator writes KEY again."""

    of_ms: int  # the stamp of KEY, or 0 if there is no such entry
    capacity_mbps: Amount | None = None
    factor: Positive | None = None
    standby: bool = False

    @classmethod
    def giving(cls, value: Model | None, of_ms: int) -> Self:
        return cls(
            of_ms=of_ms,
            capacity_mbps=value.capacity_mbps if isinstance(value, Lease) else None,
            factor=value.factor if isinstance(value, Reward) else None,
            standby=isinstance(value, NodeState),
        )

    def applied_to(self, kind: str, value: Model | None) -> Model | None:
        match kind, value:
            case "lease", Lease(capacity_mbps=float()) if self.capacity_mbps is not None:
                return value.model_copy(update={"capacity_mbps": value.bound(self.capacity_mbps)})
            case "node", None | NodeState(draining=False):
                return STANDBY if self.standby else None
            case "reward", _:
                return Reward(factor=self.factor) if self.factor else None
        return value
