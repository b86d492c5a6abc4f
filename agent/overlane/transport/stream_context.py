"""What a stream needs of the layer above it: its lane, and the connection that owns it."""

from typing import Protocol

from overlane.transport.rate_limiter import RateLimiter
from overlane_protocol.frames import Undelivered


class StreamLane(Protocol):
    """What the streams of one lane share."""

    at_ingress: bool
    legacy: bool
    outbound: RateLimiter
    inbound: RateLimiter
    reserved_mbps: float
    copying: bool
    path_untested: bool
    ping_at: float

    def copy(self, frame: bytes, now: float) -> None: ...

    def signal(self, frame: bytes) -> None: ...

    def begin_ping(self, now: float) -> int: ...

    def first_ping(self, stamp_us: int) -> bool: ...

    def pong_received(self, stamp_us: int) -> None: ...


class StreamOwner(Protocol):
    """Chooses a stream's channel and forgets it at its end: a connection in `lanes`."""

    @property
    def resume_s(self) -> float: ...

    def stream_closed(self) -> None: ...

    def stream_detached(self) -> None: ...

    def stream_not_accepted(self, error: OSError) -> None: ...

    def stream_undelivered(self, why: Undelivered) -> None: ...

    def stream_stalled(self, *, bulk: bool) -> None: ...
