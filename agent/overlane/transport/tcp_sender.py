"""The sending side of a channel's TCP socket: what the kernel knows of it, and what it is told.

The kernel does the pacing, so that a new rate applies at once to bytes that it already holds, and
to those that a relay only splices. This needs Linux 5.4; elsewhere a socket is left as it is.
"""

import math
import socket
import struct
import sys
from contextlib import suppress
from typing import NamedTuple

from overlane.transport.tcp_state import has_timed_out
from overlane_protocol.frames import ChannelHeader

SO_MAX_PACING_RATE = 47  # the socket module does not name it
UNLIMITED = 2**32 - 1  # what the kernel takes for no pacing
BACKLOG_BYTES = 8 * 1024  # more than a chat ever has waiting
BURST_SEGMENTS = 100  # in flight. Fewer, sent at once, fit in most queues
FORGETS_RATE_S = 2.0  # paced for so long, TCP no longer knows what the link would carry
# In flight. On a fast link, a lower value leaves some transfers slow, and a higher adds stalls.
LARGE_WINDOW_BYTES = 1536 * 1024
# Of struct tcp_info: snd_mss, unacked, total_retrans, notsent_bytes, data_segs_out, bytes_sent,
# bytes_retrans, dsack_dups and snd_wnd.
_TCP_INFO = struct.Struct("=16xI4xI72xI40xI8xI40xQQI8xI")


class Progress(NamedTuple):
    """What a socket has sent, in total or between two polls."""

    bytes: int = 0  # sent for the first time
    segments: int = 0
    lost: int = 0


class TcpSender:
    """Belongs to the TCP port while its socket is open. The shaper polls and paces it."""

    def __init__(self, sock: socket.socket, peer: str, header: ChannelHeader) -> None:
        self.peer = peer
        self.header = header
        self.reservation: str | None = None  # once the channel is one stream's own
        self.assigned_at = -math.inf
        self.backlogged = False  # the network holds it back, rather than its source or its reader
        self.rate = 0.0
        self._sock = sock
        self._total = Progress()
        self._polled_at = -math.inf
        self._pacing_rate = self._highest_rate = UNLIMITED
        self._paced_since = math.inf
        self._bbr = False

    @property
    def timed_out(self) -> bool:
        return has_timed_out(self._sock)

    def poll(self, now: float) -> Progress:
        """What it has sent since the last poll."""
        if (info := self._info()) is None:
            return Progress()
        mss, in_flight, resent, unsent, segments, sent, resent_bytes, needless, window = info
        total = Progress(sent - resent_bytes, segments, resent - needless)
        before, self._total = self._total, total
        fresh = Progress(
            total.bytes - before.bytes,
            (total.segments - before.segments) % 2**32,
            total.lost - before.lost,
        )
        self.rate, self._polled_at = fresh.bytes / (now - self._polled_at), now
        self.backlogged = unsent > BACKLOG_BYTES and (in_flight + 1) * mss < window
        held_back = self._long_pace_ended(now) or (fresh.lost > 0 and not self._bbr)
        if held_back and self.backlogged and in_flight * mss < LARGE_WINDOW_BYTES:
            self._start_bbr()
        if in_flight > BURST_SEGMENTS:
            self._avoid_bursts()
        return fresh

    def pace(self, rate: float) -> None:
        wanted = int(min(rate, self._highest_rate))
        if wanted != self._pacing_rate:
            self._pacing_rate = wanted
            with suppress(OSError):
                self._sock.setsockopt(
                    socket.SOL_SOCKET, SO_MAX_PACING_RATE, struct.pack("I", wanted)
                )

    def _avoid_bursts(self) -> None:
        """Any finite rate makes the kernel spread a window over its round trip.

        Otherwise each refill of a large send buffer leaves at once and overflows the link's queue.
        """
        self._highest_rate = UNLIMITED - 1
        self.pace(self._pacing_rate)

    def _long_pace_ended(self, now: float) -> bool:
        if self._pacing_rate < self._highest_rate:
            self._paced_since = min(self._paced_since, now)
            return False
        since, self._paced_since = self._paced_since, math.inf
        return now - since > FORGETS_RATE_S

    def _start_bbr(self) -> None:
        """For a transfer that loss or a past pace holds back.

        BBR does not take random loss for congestion, and begins with a quick search for its rate.
        Others are better off without it. Every 10 s it holds a thin flow to four packets in flight,
        and a flow that nearly fills its send buffer stalls at each loss that BBR's probing causes.
        """
        self._bbr = True
        # Only a change of algorithm restarts it. The first fails where BBR is missing or forbidden.
        with suppress(OSError):
            for name in b"bbr", b"reno", b"bbr":
                self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name)

    def _info(self) -> tuple[int, ...] | None:
        if sys.platform == "linux":
            with suppress(OSError, struct.error):
                return _TCP_INFO.unpack(
                    self._sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                )
        return None
