"""The four resources that nodes have and lanes spend."""

import math
from typing import Literal, NamedTuple

from overlane.model.base import Amount, Model

Role = Literal["server", "relay", "edge"]


class Resources(NamedTuple):
    """Amounts of the four resources: a need, a use or a limit."""

    cpu: float = 0.0
    memory_mib: float = 0.0
    in_mbps: float = 0.0
    out_mbps: float = 0.0

    def plus(self, other: "Resources") -> "Resources":
        return Resources(
            self[0] + other[0], self[1] + other[1], self[2] + other[2], self[3] + other[3]
        )

    def minus(self, other: "Resources") -> "Resources":
        return Resources(
            self[0] - other[0], self[1] - other[1], self[2] - other[2], self[3] - other[3]
        )

    def times(self, factor: float) -> "Resources":
        return Resources._make([amount * factor for amount in self])


class Capacity(Model):
    """A limit left out is no limit."""

    cpu: Amount | None = None
    memory_mib: Amount | None = None
    in_mbps: Amount | None = None
    out_mbps: Amount | None = None

    @property
    def limits(self) -> Resources:
        given = (self.cpu, self.memory_mib, self.in_mbps, self.out_mbps)
        return Resources(*(math.inf if limit is None else limit for limit in given))
