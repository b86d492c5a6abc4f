"""Lifeguard: how long a suspect has to refute, and how far this node trusts its own probes."""

import math
from dataclasses import dataclass, field

LEAST_TIMEOUT_S = 1.2
LONGEST_FACTOR = 5
CONFIRMATIONS = 2


def least_timeout_s(members: int, rtt_s: float) -> float:
    """Time for the rumour to reach the suspect and for its answer to come back, with retries."""
    return LEAST_TIMEOUT_S * max(1.0, math.log10(members)) + 3 * rtt_s


@dataclass
class Suspicion:
    started_at: float
    least_s: float
    expected: int  # confirmations that bring the time-out down to its least
    accusers: set[str] = field(default_factory=set)
    mine: bool = False  # this node's own probes failed
    condemned: bool = False  # another node has declared the suspect dead

    @property
    def deadline(self) -> float:
        longest_s = self.least_s * LONGEST_FACTOR
        if self.condemned:
            return self.started_at + self.least_s
        if not self.mine:
            # On hearsay alone we wait for the accusers' verdict, unless they died too.
            return self.started_at + 2 * longest_s
        confirmed = math.log(len(self.accusers)) / math.log(self.expected + 1)
        return self.started_at + max(
            self.least_s, longest_s - (longest_s - self.least_s) * confirmed
        )


class LocalHealth:
    """Rises with signs that the trouble is at this end, and stretches the time-outs."""

    WORST = 6

    def __init__(self) -> None:
        self._score = 0

    @property
    def patience(self) -> float:
        return 1.0 + self._score

    def worsen(self) -> None:
        self._score = min(self.WORST, self._score + 1)

    def improve(self) -> None:
        self._score = max(0, self._score - 1)
