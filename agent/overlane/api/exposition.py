"""Serves `/metrics` in Prometheus's text format, in time slices.

Each service has a dozen series. The client library renders them all in one call, which takes over
a second for 10,000 services, so it renders only the histograms and the process's own figures.
"""

import asyncio
from collections.abc import AsyncIterable, Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from aiohttp import web
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.utils import floatToGoString

from overlane.api.bodies import long_answer
from overlane.api.routes import route
from overlane.runtime.slices import in_slices

BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Family(NamedTuple):
    """A counter if the name ends in `_total`, or a gauge. Samples are keyed by label values."""

    name: str
    text: str
    samples: float | Mapping[Any, float]
    labels: str = ""  # their names, with spaces between

    def lines(self) -> Iterator[str]:
        name, samples = f"overlane_{self.name}", self.samples
        yield f"# HELP {name} {self.text}\n"
        yield f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}\n"
        if not isinstance(samples, Mapping):
            yield f"{name} {_number(samples)}\n"
            return
        pairs = sorted(f'{label}="{{{n}}}"' for n, label in enumerate(self.labels.split()))
        labels = ",".join(pairs).format
        for key, value in samples.items():
            values = map(_escaped, (key,) if isinstance(key, str) else key)
            yield f"{name}{{{labels(*values)}}} {_number(value)}\n"


def _number(value: float) -> str:
    return floatToGoString(value) if value else "0.0"  # type: ignore[no-untyped-call]


def _escaped(value: str) -> str:
    return value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


Source = Callable[[], Iterable[Family] | AsyncIterable[Family]]


class Exposition:
    """Owns the histograms, and asks its sources for the other families at each scrape.

    The loop runs while a family is rendered, so its samples must not be a table in use.
    """

    def __init__(self, *sources: Source) -> None:
        self._sources = sources
        self._registry = CollectorRegistry()
        self._rendering = asyncio.Lock()  # scrapes need no token, and must not add up their slices
        ProcessCollector(namespace="overlane", registry=self._registry)

    def histogram(self, name: str, text: str) -> Histogram:
        return Histogram(f"overlane_{name}", text, buckets=BUCKETS_S, registry=self._registry)

    @route("GET", "/metrics", access="public", answer=str, media_type="text/plain")
    async def scrape(self, request: web.Request) -> web.Response:
        """Metrics in Prometheus's text format."""
        async with self._rendering:
            families: list[Family] = []
            async for source in in_slices(self._sources):
                found = source()
                families += found if isinstance(found, Iterable) else [x async for x in found]
            body = bytearray()
            async for line in in_slices(line for family in families for line in family.lines()):
                body += line.encode()
        body += generate_latest(self._registry)
        return long_answer(body, CONTENT_TYPE)
