"""Telling demand that the plan did not foresee from the refusals that it allows. No clock or I/O.

Each test is a CUSUM (cumulative sum, Page's test). On a large pool, the refusals of a steady load
come in bursts that look like a doubled load for hundreds of arrivals. So refusals alone must be far
over the limit, but a few are enough while lanes also arrive faster than they used to.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

THRESHOLD = 9.0  # a log-likelihood ratio; one more is e times fewer false alarms, 5 arrivals later
MILD, SEVERE = 0.1, 0.5  # shares of the lanes within the limit that are refused as well
MIN_EXCESS = 3.0  # refusals over the mild share, without which faster arrivals do no harm
RATE_MEMORY = 500  # arrivals; a shorter one is noisier, and takes a rise for the usual rate sooner
MIN_RATE_SAMPLE = 50  # arrivals, before which the usual rate is not known
MAX_FIRST_PAUSE_S = 30.0  # so that a long period does not hold up a second plan for a steep rise
MAX_CREDIT = 20_000  # arrivals whose share of refusals is saved up, to cover the longest bursts
FIRST_PAUSE = 0.1  # of the period; it doubles, up to one period, while replanning does not help


def _bound(share: float) -> float:
    """A full pool's refusals are a random walk, which gets this far ahead once in e^THRESHOLD."""
    return THRESHOLD * (1 - share) / share


@dataclass(slots=True)
class _Evidence:
    """The sums of one service."""

    limit: float = 0.0
    mild: float = 0.0  # refusals beyond the limit and that share
    severe: float = 0.0
    faster: float = 0.0  # the log-likelihood ratio of twice the usual rate
    credit: float = 0.0  # arrivals, less those that past refusals have used up
    arrivals: int = 0
    arrived_at: float = 0.0
    mean_gap_s: float = 0.0
    pause_s: float = 0.0
    paused_until: float = -math.inf

    def count(self, refused: bool, now: float) -> None:
        excess, rest = refused - self.limit, 1 - self.limit
        self.mild = min(max(0.0, self.mild + excess - MILD * rest), _bound(MILD))
        self.severe = min(max(0.0, self.severe + excess - SEVERE * rest), _bound(SEVERE))
        spent = 1 / max(self.limit, 1 / MAX_CREDIT) if refused else 0
        self.credit = min(max(0.0, self.credit + 1 - spent), MAX_CREDIT)
        gap_s, self.arrived_at = now - self.arrived_at, now
        if self.arrivals >= MIN_RATE_SAMPLE and self.mean_gap_s > 0:
            self.faster = max(0.0, self.faster + math.log(2) - gap_s / self.mean_gap_s)
        if self.arrivals:
            self.mean_gap_s += (gap_s - self.mean_gap_s) / min(self.arrivals, RATE_MEMORY)
        self.arrivals += 1

    @property
    def is_surprise(self) -> bool:
        rising = self.faster >= THRESHOLD and self.mild >= MIN_EXCESS
        return rising or self.mild >= _bound(MILD) or self.severe >= _bound(SEVERE)


class SurpriseDetector:
    """Says when one ingress should ask for a plan ahead of time. Each call takes constant time.

    Tell it of each lane once, and only of refusals that more capacity could cure.
    """

    def __init__(self, every_s: float) -> None:
        self.every_s = every_s
        self.services = defaultdict[str, _Evidence](_Evidence)

    def admitted(self, service: str, now: float) -> None:
        evidence = self.services[service]
        evidence.count(False, now)
        if not evidence.mild and now >= evidence.paused_until:  # the last replan has helped
            evidence.pause_s = 0.0

    def allows_refusal(self, service: str, limit: float) -> bool:
        """Whether enough lanes have been admitted for one more refusal to be within the limit."""
        return self.services[service].credit * limit >= 1

    def refused(self, service: str, limit: float, now: float) -> bool:
        """Whether to replan now. `limit` is the share of lanes that may be refused."""
        evidence = self.services[service]
        evidence.limit = limit
        evidence.count(True, now)
        return evidence.is_surprise and self.may_replan(service, now)

    def may_replan(self, service: str, now: float) -> bool:
        """The back-off alone, for a refusal that needs no more evidence. A yes begins a pause."""
        evidence = self.services[service]
        if now < evidence.paused_until:
            return False
        first_s = min(FIRST_PAUSE * self.every_s, MAX_FIRST_PAUSE_S)
        evidence.pause_s = min(2 * evidence.pause_s or first_s, self.every_s)
        evidence.paused_until = now + evidence.pause_s
        if evidence.faster >= THRESHOLD:  # the new plan is for the new rate
            evidence.arrivals = 0
        evidence.mild = evidence.severe = evidence.faster = 0.0
        return True
