"""Which servers may host a service, and which takes a lane.

The choice is the placement paper's overlay-subset service placement (OSP, algorithm 2).
"""

from collections.abc import Callable, Container, Iterable, Mapping
from hashlib import blake2b
from typing import TypeVar

from overlane.model.catalog import Service
from overlane.model.records import Profile
from overlane.model.resources import Resources
from overlane.model.service import ServiceTerms

NEAREST = 10  # the N of OSP[N]; more servers to rank may fit more lanes, but further away
TOLERANCE = 1e-9  # so that ten lanes of 0.1 cores fit one core
NO_SECRETS_DIR = "its config has no secrets_dir"
NO_SUCH_SECRET = "its secrets_dir has no such file"

S = TypeVar("S")


def rank(nearest: Iterable[S], runs: Callable[[S], bool], lanes: Callable[[S], int]) -> list[S]:
    """Line 18: servers that run the service, then the busiest. Ties go to the nearer."""
    return sorted(nearest, key=lambda server: (not runs(server), -lanes(server)))


def coverage_rank(rtts_ms: Iterable[float], bound_ms: float | None) -> tuple[int, float]:
    """For a host that ingresses must share: the most within the bound, then the lowest worst.

    Whole milliseconds, so that among equals on a LAN it is OSP that decides, and not noise.
    """
    within = [rtt_ms for rtt_ms in rtts_ms if bound_ms is None or rtt_ms <= bound_ms]
    return -len(within), round(max(within, default=0))


def need_at_host(service: ServiceTerms, running: bool) -> Resources:
    return service.host_need if running else service.host_need.plus(service.instance_need)


def fits(need: Resources, free: Resources) -> bool:
    """The resource test of line 20."""
    return (
        need[0] <= free[0] + TOLERANCE
        and need[1] <= free[1] + TOLERANCE
        and need[2] <= free[2] + TOLERANCE
        and need[3] <= free[3] + TOLERANCE
    )


def shortfall(need: Resources, free: Resources) -> str:
    """Says what is missing, for a need that does not fit."""
    missing = [
        f"{name} (needs {needed:g}, {max(0, round(left, 6)):g} free)"
        for name, needed, left in zip(Resources._fields, need, free, strict=True)
        if needed > left + TOLERANCE
    ]
    return "not enough " + " or ".join(missing)


def missing_labels(service: ServiceTerms, labels: Mapping[str, str]) -> str | None:
    """Equation 2: whether a server may run a service at all."""
    missing = [f"{k}={v}" for k, v in service.requires.items() if labels.get(k) != v]
    return f"lacks the label {', '.join(missing)}" if missing else None


def why_not_host(service: Service, name: str, profile: Profile) -> str | None:
    """Why a live node may not host a service, whatever its load."""
    if profile.role != "server":
        return f"its role is {profile.role}, so it hosts nothing"
    if why := why_not_run(service, name, profile.drivers):
        return why
    if profile.revision < service.revision:
        return f"its release, {profile.version}, is too old for some of the service's keys"
    held = profile.held_secrets.get(service.name, ())
    return missing_labels(service, profile.labels) or missing_secret(service, profile, held)


def why_not_run(service: Service, name: str, drivers: Container[str]) -> str | None:
    """Why a node has no way to get a server of the service."""
    if service.run.endpoints and name not in service.run.endpoints:
        return "the service has no endpoint there"
    if service.run.driver and service.run.driver not in drivers:
        return f"its config does not allow the {service.run.driver} driver"
    return None


def missing_secret(service: Service, profile: Profile, held: Container[str] = ()) -> str | None:
    """Why a node can start no server of the service. Running ones have read the `held` files."""
    for name in (service.run.secrets or {}).values():
        files = profile.secrets
        fault = NO_SECRETS_DIR if files is None else files.get(name, NO_SUCH_SECRET)
        if fault and name not in held:
            return f"it lacks the secret {name}: {fault}"
    return None


def rendezvous_rank(service: str, node: str) -> int:
    """Rendezvous hashing: a rank that every node computes alike, and that differs by service."""
    return int.from_bytes(blake2b(f"{service}/{node}".encode(), digest_size=8).digest())
