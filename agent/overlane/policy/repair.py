"""Whether a working lane should change its path. It takes a clear gain, and a lasting one."""

from typing import NamedTuple

from overlane.policy.routing import LOSS_CEILINGS, Route, much_slower_than

LOSSY = LOSS_CEILINGS[0]
VERY_LOSSY = 0.1  # worth the upheaval of another host
HEADROOM = 0.9  # a lane goes back to a shorter path only if that is not about to break the SLA


class Verdict(NamedTuple):
    reason: str
    lasting_s: float  # for how long it must hold before the lane moves


SLOW = Verdict("slow", 0.5)
LOSING = Verdict("lossy", 0.75)
STUCK_LOSING = Verdict("lossy", 1.5)
BETTER = Verdict("better", 4.0)


def clearly_under(rtt_ms: float) -> float:
    return min(0.75 * rtt_ms, rtt_ms - 10)


def judge(current: Route, best: Route | None, max_rtt_ms: float | None) -> Verdict | None:
    """`best` is the path that a new lane to the same host would take."""
    if max_rtt_ms is not None and current.rtt_ms > max_rtt_ms:
        return SLOW
    if best is not None and current.loss >= LOSSY and best.loss < current.loss / 3:
        return LOSING
    if current.loss >= VERY_LOSSY:
        return STUCK_LOSING
    if best is None or best.path == current.path:
        return None
    if best.loss > max(current.loss, LOSSY / 2):
        return None
    if max_rtt_ms is None and current.rtt_ms * HEADROOM > much_slower_than(best.rtt_ms):
        return SLOW
    if len(best.path) < len(current.path):
        limit_ms = much_slower_than(current.rtt_ms) if max_rtt_ms is None else max_rtt_ms
        return BETTER if best.rtt_ms <= max(current.rtt_ms, HEADROOM * limit_ms) else None
    same_length = len(best.path) == len(current.path)
    return BETTER if same_length and best.rtt_ms < clearly_under(current.rtt_ms) else None
