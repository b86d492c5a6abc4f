"""Tells the overlay what this node has granted and what it measures."""

import asyncio
import math
from collections.abc import Callable

from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.hosting.machine import Machine
from overlane.model.records import Usage

SAMPLE_EVERY_S = 2.0
WORTH_TELLING = 0.15


class UsageReporter:
    def __init__(
        self,
        ledger: Ledger,
        instances: Instances,
        machine: Machine,
        publish: Callable[[Usage], None],
        members: Callable[[], int],
    ) -> None:
        self._ledger = ledger
        self._instances = instances
        self._machine = machine
        self._publish = publish
        self._members = members
        self._smoothed = self._told = machine.sample()
        self._published: Usage | None = None
        self._published_at = -math.inf
        self._due: asyncio.TimerHandle | None = None

    def changed(self) -> None:
        """Publishes at once after a quiet spell, and at a pace that suits the overlay's size."""
        if self._due is None:
            spacing_s = max(0.05, 0.01 * self._members())
            loop = asyncio.get_running_loop()
            self._due = loop.call_at(max(self._published_at + spacing_s, loop.time()), self._send)

    def sample(self) -> None:
        (cpu, _), (cpu_now, memory) = self._smoothed, self._machine.sample()
        self._smoothed = cpu + (cpu_now - cpu) / 3, memory
        if max(abs(a - b) for a, b in zip(self._smoothed, self._told, strict=True)) > WORTH_TELLING:
            self.changed()

    def _send(self) -> None:
        self._due = None
        self._told = self._smoothed
        usage = Usage(
            reserved=self._ledger.reserved,
            lanes=self._ledger.lanes,
            cpu_share=round(self._told[0], 2),
            memory_share=round(self._told[1], 2),
            instances=self._instances.reports(),
        )
        if usage != self._published:
            self._published, self._published_at = usage, asyncio.get_running_loop().time()
            self._publish(usage)
