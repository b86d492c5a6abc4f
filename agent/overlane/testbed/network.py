"""The network that a local overlay is given, and the one that needs no privileges."""

import csv
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

Pair = tuple[str, str]


class Network(ABC):
    """Links between named nodes. Once any is set, a pair that was given none has no link."""

    def __init__(self) -> None:
        self.rtt_ms: dict[Pair, float] = {}
        self.loss: dict[Pair, float] = {}  # from the first node to the second
        self._restricted = False

    def set_links(
        self, rtt_ms: Mapping[str, Mapping[str, float]], loss: Mapping[Pair, float] | None = None
    ) -> None:
        """Sets links, before the agents start or while they run. Others stay as they were."""
        self._restricted = True
        for a, row in rtt_ms.items():
            for b, ms in row.items():
                self.rtt_ms[a, b] = self.rtt_ms[b, a] = ms
        self.loss |= loss or {}
        self._apply()

    def linked(self, a: str, b: str) -> bool:
        cut = 1 in (self.loss.get((a, b)), self.loss.get((b, a)))
        return not self._restricted or ((a, b) in self.rtt_ms and not cut)

    @abstractmethod
    def attach(self, name: str) -> dict[str, Any]:
        """Returns the config that puts an agent on the network, with its API on our loopback."""

    @abstractmethod
    def command_prefix(self, name: str) -> tuple[str, ...]:
        """The words that run a command at an attached node."""

    @abstractmethod
    def at(self, name: str) -> AbstractContextManager[None]:
        """Sockets made in this block are at an attached node. It must hold no `await`."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _apply(self) -> None:
        """Makes the links behave as `rtt_ms` and `loss` say."""


class EmulatedNetwork(Network):
    """Every node is on loopback, and delays and drops its own traffic as a shared file says."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._file = folder / "rtt.csv"

    def attach(self, name: str) -> dict[str, Any]:
        emulate = str(self._file) if self._restricted else None
        return {"bind": "127.0.0.1:0", "api": "127.0.0.1:0", "emulate": emulate}

    def command_prefix(self, name: str) -> tuple[str, ...]:
        return ()

    def at(self, name: str) -> AbstractContextManager[None]:
        return nullcontext()

    def close(self) -> None:
        """It holds nothing open."""

    def _apply(self) -> None:
        scratch = self._file.with_suffix(".new")
        with scratch.open("w", newline="", encoding="utf-8") as file:
            rows = [(*pair, ms, self.loss.get(pair, 0)) for pair, ms in self.rtt_ms.items()]
            csv.writer(file).writerows([("from", "to", "rtt_ms", "loss"), *rows])
        scratch.replace(self._file)
