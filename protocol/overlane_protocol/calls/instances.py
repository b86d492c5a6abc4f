"""Permits to start instances, and reading their logs."""

from typing import Literal, NamedTuple

from pydantic import NonNegativeInt

LogSource = Literal["instance", "agent"]


class StartRequest(NamedTuple):
    """Asks to run one more instance of a service, beside those that the caller has."""

    service: str
    running: NonNegativeInt


class CanaryRequest(NamedTuple):
    """Asks to have so many canaries of one write of a service, of the `limit` that it allows."""

    service: str
    stamp_ms: int
    canaries: NonNegativeInt
    limit: NonNegativeInt


class LogQuery(NamedTuple):
    """Asks for the last lines of a service's instance that were written after a stamp."""

    service: str
    lines: int
    after_ns: int


class LogEntry(NamedTuple):
    """A line that an instance printed, or that the agent wrote about it."""

    stamp_ns: int  # rises with each write, so it also says where a reader has got to
    source: LogSource
    text: str


class InstanceLogQuery(NamedTuple):
    """As `LogQuery`, for one of the service's instances on the node, or with None for all."""

    service: str
    lines: int
    after_ns: int
    instance: int | None


class InstanceLogEntry(NamedTuple):
    """As `LogEntry`, with the number of the instance."""

    stamp_ns: int
    source: LogSource
    text: str
    instance: NonNegativeInt
