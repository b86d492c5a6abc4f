"""A simulated machine, from when it is switched on until it crashes."""

import itertools
from collections import deque
from concurrent.futures import Future
from random import Random

from tests.simulation.agents.loop import Loop

FIRST_DESCRIPTOR = 500_000  # so that a real system call on one fails, and touches nothing
DISK_S = 0.0005, 0.01  # the least and the most that a read or a write takes


class Disk:
    """Stands for a thread that works on files. The files are real."""

    def __init__(self, machine):
        self._machine = machine
        self._queue = deque()

    def submit(self, function, *arguments):
        self._queue.append((future := Future(), function, arguments))
        self._machine.loop.call_later(self._machine.random.uniform(*DISK_S), self._work)
        return future

    def shutdown(self):
        while self._queue:
            self._work()

    def _work(self):
        if self._queue:
            future, function, arguments = self._queue.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*arguments))
                except Exception as error:
                    future.set_exception(error)


class Machine:
    """Owns a loop, sockets, servers and a source of randomness."""

    def __init__(self, network, name, host, place):
        self.network, self.name, self.host, self.place = network, name, host, place
        self.on = True
        self.clock_error_ms = 0
        self.random = Random(network.random.random())
        self.loop = Loop(network, self)
        self.disk = Disk(self)
        self.descriptors = itertools.count(FIRST_DESCRIPTOR)
        self.free_ports = itertools.count(10_000)
        self.sockets = {}  # by descriptor
        self.ports = {}  # the bound sockets, by their type and port
        self.servers = []  # the processes that the driver has started, and that still run
        network.machines[host] = self

    def crash(self, *, silent):
        """A loss of power is silent. Otherwise the processes are killed, and the kernel answers."""
        self.loop.frozen, self.on = True, not silent
        for sock in list(self.sockets.values()):
            sock.close()
        self.servers.clear()
