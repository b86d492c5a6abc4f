"""A process that carries IPv4 packets between TUN devices, with delay, loss, a rate and a queue.

It is apart from its owner so that the owner's work delays no packet, and it ends with its owner.
"""

import heapq
import json
import os
import random
import select
import socket
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count
from typing import NamedTuple

from overlane.errors import OverlaneError

MAX_PACKET_BYTES = 2048  # over the devices' MTU, and over any command
READS_PER_TURN = 32  # from one device; more would make packets that are due wait
LATE_S = 0.005  # an idle machine delivers within a fraction of this
ANSWER_TIMEOUT_S = 30.0  # the first answer waits for Python to start, perhaps on a busy machine


class Shape(NamedTuple):
    """How one direction of a link treats packets."""

    delay_ms: float
    loss: float
    mbps: float
    queue_ms: float


class Deliveries(NamedTuple):
    """How many packets were delivered, and how many of those late for want of a CPU."""

    packets: int
    late: int


class Link:
    """One direction of a link: a drop-tail queue, then a line of fixed rate and delay."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._idle_at = 0.0

    def arrival(self, size: int, now: float) -> float | None:
        """When a packet sent now reaches the other end, or None if it is dropped."""
        starts_at = max(now, self._idle_at)
        if starts_at - now > self.shape.queue_ms / 1000:
            return None
        self._idle_at = starts_at + size * 8 / (self.shape.mbps * 1e6)
        if random.random() < self.shape.loss:
            return None
        return self._idle_at + self.shape.delay_ms / 1000


class LinkForwarder:
    """Owns the process. Each command is in force when its method returns."""

    def __init__(self) -> None:
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._control.settimeout(ANSWER_TIMEOUT_S)
        with theirs:
            self._process = subprocess.Popen(
                (sys.executable, "-m", __name__), stdin=theirs.fileno(), start_new_session=True
            )

    def add_device(self, ip: str, tun: int) -> None:
        """Takes over the descriptor of the device that has this address."""
        try:
            self._command(["device", ip], [tun])
        finally:
            os.close(tun)

    def set_link(self, source_ip: str, destination_ip: str, shape: Shape) -> None:
        self._command(["link", source_ip, destination_ip, *shape], [])

    def deliveries(self) -> Deliveries:
        """Since the process started."""
        return self._command(["count"], [])

    def close(self) -> None:
        self._control.close()
        self._process.kill()
        self._process.wait()

    def _command(self, words: list[object], fds: list[int]) -> Deliveries:
        with suppress(OSError):
            socket.send_fds(self._control, [json.dumps(words).encode()], fds)
            if answer := self._control.recv(MAX_PACKET_BYTES):
                return Deliveries(*json.loads(answer))
        raise OverlaneError("The process that forwards packets has stopped answering.")


class _Forwarding:
    """The process's own side: its devices, its links and the packets that are on their way."""

    def __init__(self, control: socket.socket) -> None:
        self._control = control
        self._devices: dict[bytes, int] = {}  # by address
        self._links: dict[bytes, Link] = {}  # by source and destination, as a header has them
        self._in_flight: list[tuple[float, int, int, bytes]] = []  # arrival, order, device, packet
        self._order = count()
        self._delivered = self._late = 0

    def run(self) -> None:
        while True:
            wait_s = max(0, self._in_flight[0][0] - time.monotonic()) if self._in_flight else None
            # Unlike epoll, select times out to the microsecond.
            watched = self._control.fileno(), *self._devices.values()
            for fd in select.select(watched, (), (), wait_s)[0]:
                if fd != self._control.fileno():
                    self._read(fd)
                elif not self._take_command():
                    return
            self._deliver()

    def _take_command(self) -> bool:
        """False once the owner has gone."""
        message, fds, *_ = socket.recv_fds(self._control, MAX_PACKET_BYTES, 1)
        if not message:
            return False
        match json.loads(message):
            case ["device", ip]:
                self._devices[socket.inet_aton(ip)] = fds[0]
            case ["link", source_ip, destination_ip, *fields]:
                ends = socket.inet_aton(source_ip) + socket.inet_aton(destination_ip)
                shape = Shape(*fields)
                self._links.setdefault(ends, Link(shape)).shape = shape
        self._control.send(json.dumps([self._delivered, self._late]).encode())
        return True

    def _read(self, fd: int) -> None:
        with suppress(BlockingIOError):
            for _ in range(READS_PER_TURN):
                packet = os.read(fd, MAX_PACKET_BYTES)
                link, device = self._links.get(packet[12:20]), self._devices.get(packet[16:20])
                if packet[0] >> 4 != 4 or link is None or device is None:
                    continue
                if (arrives_at := link.arrival(len(packet), time.monotonic())) is not None:
                    heapq.heappush(self._in_flight, (arrives_at, next(self._order), device, packet))

    def _deliver(self) -> None:
        now = time.monotonic()
        while self._in_flight and self._in_flight[0][0] <= now:
            arrives_at, _, device, packet = heapq.heappop(self._in_flight)
            self._delivered += 1
            self._late += now - arrives_at > LATE_S
            with suppress(OSError):  # a device that is down loses the packet
                os.write(device, packet)


if __name__ == "__main__":
    with suppress(ConnectionError):  # the owner died in the middle of a command
        _Forwarding(socket.socket(fileno=sys.stdin.fileno())).run()
