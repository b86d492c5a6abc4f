"""What pings say about one direct link, and the record in which a node publishes its links."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Annotated, NamedTuple

from pydantic import Field

from overlane_protocol import codec
from overlane_protocol.messages import Record
from overlane_protocol.windows import WindowedMin

SECTION = "links"
RTT_SAMPLES = 5  # more would be steadier, and follow a change of route later
LOSS_SAMPLES = 40  # resolves about 1% of one-way loss; lanes measure finer on their own traffic
DOWN_AFTER_S = 0.5  # of misses, so that one burst of loss reroutes no lane
FORGET_AFTER_S = 3.0  # a link that returns after so long may take another route
FIRST_TIMEOUT_S = 1.0  # before any round trip is known, as in TCP (RFC 6298)
MIN_RTT_SPAN_S = 120.0  # a queue that stands for longer is taken for distance


class Quality(NamedTuple):
    """What a node publishes about a link that is up."""

    rtt_ms: float
    loss: float  # one-way, taking both directions to lose alike

    def differs(self, other: "Quality") -> bool:
        """Whether the change is worth telling every member."""
        return abs(self.rtt_ms - other.rtt_ms) > max(1.0, 0.04 * self.rtt_ms) or (
            abs(self.loss - other.loss) > max(0.02, 0.4 * max(self.loss, other.loss))
            or self.loss == 0 < other.loss
        )


Links = Mapping[str, Quality | None]  # None: tried, and there is no direct link

_RttAndLoss = tuple[
    Annotated[int, Field(ge=0, le=60_000_000)], Annotated[int, Field(ge=0, le=1000)]
]


def encode_links(links: Links) -> bytes:
    return codec.pack(
        {name: q and (round(q.rtt_ms * 1000), round(q.loss * 1000)) for name, q in links.items()}
    )


def decode_links(payload: bytes) -> Links:
    figures = codec.unpack_as(dict[str, _RttAndLoss | None], payload)
    return {name: f and Quality(f[0] / 1000, f[1] / 1000) for name, f in figures.items()}


def links_in(record: Record) -> Links:
    """Decoded once. The cache is by member, so that records that were replaced do not fill it."""
    return _decoder_for(record.name)(record.payload)


@lru_cache(maxsize=1024)
def _decoder_for(name: str) -> Callable[[bytes], Links]:
    return lru_cache(maxsize=2)(decode_links)  # the one before the latest may still be in gossip


class LinkEstimator:
    """Estimates the round trip and loss to one member, and whether the link is up."""

    def __init__(self, session: bytes) -> None:
        self.session = session
        self.up = False
        self.up_since = math.inf
        self.rtt_ms = math.inf
        self.misses = 0  # in a row
        self.pinged_at = -math.inf
        self.jitter = 1.0  # of the ping interval, so that agents do not ping in step
        self.answered_at = -math.inf
        self.clock_offset_ms = 0.0
        self.needs_sample = True  # the next ping would tell us something
        # Delay and loss that lanes cause themselves end when an SLA needs it, so they are left
        # out. Otherwise one download would have every new lane refused.
        self.own_queue_ms = 0.0
        self.self_congested = False
        self._least_ms = WindowedMin(MIN_RTT_SPAN_S)
        self._first_miss_at = 0.0
        self._rtts_ms: deque[float] = deque(maxlen=RTT_SAMPLES)
        self._answered: dict[int, bool] = {}  # by sequence, so that a late answer is no loss

    @property
    def down(self) -> bool:
        return not self.up and self.misses > 0

    @property
    def quality(self) -> Quality | None:
        return Quality(self.rtt_ms, 1 - math.sqrt(1 - self._lost_share())) if self.up else None

    @property
    def least_ms(self) -> float:
        """The round trip without any queue."""
        return self._least_ms.value

    @property
    def timeout_s(self) -> float:
        if not self._rtts_ms:
            return FIRST_TIMEOUT_S
        return 0.1 + 1.25 * (max(self._rtts_ms) + self.own_queue_ms) / 1000

    def record_probe(self, rtt_ms: float) -> None:
        """Records a link probe's round trip. There is no `now`, as its clock is not gossip's.

        A full queue can drop several pings in a row, and the link is not down for that.
        """
        if self.up:
            self._least_ms.add(rtt_ms, self.answered_at)
            self.misses = 0

    def record_ack(self, sequence: int, rtt_ms: float, now: float) -> None:
        if not self.up and now - self.answered_at > FORGET_AFTER_S:
            # An outage says nothing about the link that follows it.
            self._answered.clear()
            self._rtts_ms.clear()
        self._least_ms.add(rtt_ms, now)
        if self._rtts_ms and rtt_ms > self.rtt_ms:
            rtt_ms = max(self.rtt_ms, rtt_ms - self.own_queue_ms)
        self._rtts_ms.append(rtt_ms)
        # Delays only add, and a busy host adds many: so a low sample, but never a lone one.
        self.rtt_ms = sorted(self._rtts_ms)[len(self._rtts_ms) // 4]
        changed = abs(rtt_ms - self.rtt_ms) > max(3.0, 0.1 * self.rtt_ms)
        self.needs_sample = changed or len(self._rtts_ms) < RTT_SAMPLES
        self.up_since = self.up_since if self.up else now
        self.up, self.misses, self.answered_at = True, 0, now
        self._record_outcome(sequence, True)

    def record_miss(self, sequence: int, now: float) -> None:
        if not self.misses:
            self._first_miss_at = now
        self.misses += 1
        if self.up:
            if sequence > next(iter(self._answered), math.inf) and not self.self_congested:
                self._record_outcome(sequence, False)
            silent = now - self._first_miss_at >= DOWN_AFTER_S
            self.up = not (silent and self.misses >= self._misses_that_mean_down())
        self.needs_sample = self.misses > 1 if self.up else self.misses < 2

    def forget_pings(self) -> None:
        """An address has changed. The pings before the next answered one are not taken as lost."""
        self.misses, self.pinged_at = 0, -math.inf
        self._answered.clear()

    def _record_outcome(self, sequence: int, answered: bool) -> None:
        self._answered[sequence] = answered
        if len(self._answered) > LOSS_SAMPLES:
            del self._answered[next(iter(self._answered))]

    def _lost_share(self) -> float:
        """The share of pings lost, leaving out the current run of misses: it may be an outage."""
        lost = max(0, len(self._answered) - sum(self._answered.values()) - self.misses)
        return lost / max(len(self._answered), LOSS_SAMPLES // 2)

    def _misses_that_mean_down(self) -> int:
        """So many that this link's usual loss would give them once in a thousand times."""
        share = min(self._lost_share(), 0.6)
        return max(4, math.ceil(math.log(1e-3) / math.log(share))) if share else 4
