"""Which services have failed here lately, and how long each must back off before another try."""

import time
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass

from overlane.model.catalog import Service
from overlane.model.versions import same_backend

MAX_FAILURES = 4  # consecutive; a fifth start would keep the lanes waiting through 8 s of back-off
STABLE_S = 60.0  # a failure after this long in good health resets the count
RESTART_DEADLINE_S = 10.0  # lanes without a backend for this long are better placed elsewhere
FAILURE_TTL_S = 300.0  # well above the longest back-off, so a crash loop keeps its count
MAX_BACK_OFF_S = 60.0  # a higher one would leave a repaired service unused for longer
MAX_ENDPOINT_BACK_OFF_S = 1.0  # trying one costs nothing, and it may be back at any moment
ONE_ROOM = 0  # the number under which the starts of one-room instances are counted


def back_off_s(failures: int) -> float:
    """0, 0.5, 2, 8, 32, and then 60 s."""
    return 0.0 if failures < 2 else min(0.5 * 4.0 ** min(failures - 2, 10), MAX_BACK_OFF_S)


def max_back_off_s(service: Service) -> float:
    return MAX_ENDPOINT_BACK_OFF_S if service.run.endpoints else MAX_BACK_OFF_S


@dataclass
class Failure:
    """The consecutive failures of one version of a service, in the instances of one number."""

    service: Service
    number: int
    count: int  # of consecutive failures
    cause: str | None  # None once a backend has turned healthy again
    at: float
    had_started: bool = False  # the latest to fail had turned healthy, so the next should too
    room: str | None = None  # the latest whose own instance did not start

    def back_off_left_s(self, now: float) -> float:
        return max(0.0, self.at + min(back_off_s(self.count), max_back_off_s(self.service)) - now)

    def give_up(self, down_s: float) -> bool:
        """Whether the instance ends. The next one then backs off as after the most failures."""
        if down_s > RESTART_DEADLINE_S:
            self.count = max(self.count, MAX_FAILURES)
        return self.count >= MAX_FAILURES


class Backoff:
    """Owns the failure records. Each version has its own, as the old serves while the new fails."""

    def __init__(self, node: str) -> None:
        self._node = node
        self._by_name: dict[str, list[Failure]] = {}

    def of(self, service: Service, number: int) -> Failure | None:
        return next((each for each in self._of_version(service) if each.number == number), None)

    def left_s(self, service: Service, number: int) -> float:
        failure = self.of(service, number)
        return failure.back_off_left_s(time.monotonic()) if failure else 0.0

    def barring_a_start(
        self, service: Service, running: Container[int], now: float
    ) -> Failure | None:
        """The one with most back-off left. An instance that still runs waits out its own."""
        ended = (x for x in self._of_version(service) if x.cause and x.number not in running)
        worst = max(ended, key=lambda each: each.back_off_left_s(now), default=None)
        return worst if worst and worst.back_off_left_s(now) else None

    def add(
        self, service: Service, number: int, cause: str, now: float, healthy_at: float | None
    ) -> Failure:
        failure = self.of(service, number)
        if failure is None:
            failure = Failure(service, number, 0, cause, now)
            self._by_name.setdefault(service.name, []).append(failure)
        stable = healthy_at is not None and now - healthy_at >= STABLE_S
        failure.count = 1 if stable else failure.count + 1
        failure.cause, failure.at, failure.had_started = cause, now, healthy_at is not None
        return failure

    def add_for_room(self, service: Service, room: str, cause: str, now: float) -> None:
        """Only starts that fail for one room after another show that the room is not the cause."""
        last = self.of(service, ONE_ROOM)
        if last and (last.room == room or last.cause is None):
            last.count = 0
        self.add(service, ONE_ROOM, cause, now, None).room = room

    def turned_healthy(self, service: Service) -> None:
        for failure in self._of_version(service):
            failure.cause = None

    def forget(self, name: str) -> bool:
        return self._by_name.pop(name, None) is not None

    def causes(self) -> dict[str, str]:
        return {name: x.cause for name, known in self._by_name.items() for x in known if x.cause}

    def prune(self, services: Mapping[str, Service], running: Container[str], now: float) -> bool:
        """Drops failures that are old or of an obsolete version, and returns whether it did."""

        def matters(failure: Failure) -> bool:
            name = failure.service.name
            current = name in services and same_backend(failure.service, services[name], self._node)
            return now - failure.at < FAILURE_TTL_S and (current or name in running)

        kept = {name: list(filter(matters, known)) for name, known in self._by_name.items()}
        changed = kept != self._by_name
        self._by_name = {name: known for name, known in kept.items() if known}
        return changed

    def _of_version(self, service: Service) -> Iterator[Failure]:
        known = self._by_name.get(service.name, ())
        return (each for each in known if same_backend(each.service, service, self._node))
