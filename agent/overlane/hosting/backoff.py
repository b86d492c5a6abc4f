"""Which services have failed here lately, and how long each must back off before another try."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

from overlane.model.catalog import Service

FAILURE_TTL_S = 300.0  # well above the longest back-off, so a crash loop keeps its count
MAX_BACK_OFF_S = 60.0  # a higher one would leave a repaired service unused for longer
MAX_ENDPOINT_BACK_OFF_S = 1.0  # trying one costs nothing, and it may be back at any moment


def same_backend(a: Service, b: Service) -> bool:
    """Whether a backend started for one version of a service will do for the other."""
    return a is b or (
        a.run == b.run
        and a.protocol == b.protocol
        and a.instance_need == b.instance_need
        and a.lane == b.lane
    )


def back_off_s(failures: int) -> float:
    """0, 0.5, 2, 8, 32, and then 60 s."""
    return 0.0 if failures < 2 else min(0.5 * 4.0 ** min(failures - 2, 10), MAX_BACK_OFF_S)


@dataclass
class Failure:
    """The record of consecutive failures of one version of a service."""

    service: Service
    count: int  # of consecutive failures
    cause: str | None  # None once a backend has turned healthy again
    at: float
    had_started: bool = False  # the latest to fail had turned healthy, so the next should too

    def back_off_left_s(self, now: float) -> float:
        max_s = MAX_ENDPOINT_BACK_OFF_S if self.service.run.endpoints else MAX_BACK_OFF_S
        return max(0.0, self.at + min(back_off_s(self.count), max_s) - now)


class Backoff:
    """Owns the failure records. Each version has its own, as the old serves while the new fails."""

    def __init__(self) -> None:
        self._by_name: dict[str, list[Failure]] = {}

    def of(self, service: Service) -> Failure | None:
        known = self._by_name.get(service.name, ())
        return next((x for x in known if same_backend(x.service, service)), None)

    def add(self, service: Service, cause: str, now: float, *, reset_count: bool) -> Failure:
        failure = self.of(service)
        if failure is None:
            failure = Failure(service, 0, cause, now)
            self._by_name.setdefault(service.name, []).append(failure)
        failure.count = 1 if reset_count else failure.count + 1
        failure.cause, failure.at = cause, now
        return failure

    def causes(self) -> dict[str, str]:
        return {name: x.cause for name, known in self._by_name.items() for x in known if x.cause}

    def prune(self, services: Mapping[str, Service], running: Container[str], now: float) -> bool:
        """Drops failures that are old or of an obsolete version, and returns whether it did."""

        def matters(failure: Failure) -> bool:
            name = failure.service.name
            current = name in services and same_backend(failure.service, services[name])
            return now - failure.at < FAILURE_TTL_S and (current or name in running)

        kept = {name: list(filter(matters, known)) for name, known in self._by_name.items()}
        changed = kept != self._by_name
        self._by_name = {name: known for name, known in kept.items() if known}
        return changed
