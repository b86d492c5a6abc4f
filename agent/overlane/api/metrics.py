"""Prometheus metrics, read from the agent's parts when they are scraped."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from aiohttp import web
from prometheus_client import CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from overlane.api.routes import route
from overlane.hosting.ledger import Ledger
from overlane.lanes.ingress import Ingress
from overlane.mesh.switch import Switch
from overlane.mesh.udp import UdpPort
from overlane.mesh.view import View
from overlane_protocol.envelope import Purpose
from overlane_protocol.messages import Status

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)

Samples = Iterable[tuple[str | tuple[str, ...], float]]


def family(name: str, text: str, labels: str, samples: Samples) -> Metric:
    """A counter if the name ends in `_total`, and otherwise a gauge."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(f"overlane_{name}", text, labels=labels.split())
    for values, value in samples:
        metric.add_metric([values] if isinstance(values, str) else values, value)
    return metric


class Metrics(Collector):
    def __init__(
        self,
        view: View,
        port: UdpPort,
        switch: Switch,
        rejected: Mapping[str, int],
        ledger: Ledger,
        ingress: Ingress,
    ) -> None:
        self._view = view
        self._port = port
        self._switch = switch
        self._rejected = rejected
        self._ledger = ledger
        self._ingress = ingress
        self._registry = CollectorRegistry()
        self._registry.register(self)
        self.loop_lag = self._histogram("event_loop_lag_seconds", "How late timers fire.")
        opening = self._histogram("lane_open_seconds", "Time to open a lane.")
        ingress.on_open.append(lambda _, seconds: opening.observe(seconds))

    @route("GET", "/metrics", access="public")
    async def scrape(self, request: web.Request) -> web.Response:
        """Metrics in Prometheus's text format."""
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(self._registry), headers=headers)

    def collect(self) -> Iterator[Metric]:
        statuses = Counter(node.member.status for node in self._view.nodes.values())
        links = self._view.graph.get(self._view.name, {}).items()
        ingress = self._ingress
        members = [(status.name.lower(), statuses[status]) for status in Status]
        yield family("members", "Members, as this agent sees them.", "status", members)
        gossip = [
            ("sent", self._port.sent_bytes[Purpose.GOSSIP]),
            ("received", self._port.received_bytes[Purpose.GOSSIP]),
        ]
        yield family("gossip_bytes_total", "Gossip traffic.", "direction", gossip)
        yield family("rejected_total", "Messages dropped.", "reason", self._rejected.items())
        rtts = [(peer, link.rtt_ms / 1000) for peer, link in links]
        yield family("link_rtt_seconds", "Round trip of each direct link.", "peer", rtts)
        losses = [(peer, link.loss) for peer, link in links]
        yield family("link_loss_ratio", "One-way loss of each direct link.", "peer", losses)
        reserved = self._ledger.reserved._asdict().items()
        yield family("resource_reserved", "Granted, in the resource's unit.", "resource", reserved)
        lanes = Counter(lane.service.name for lane in ingress.lanes.values()).items()
        yield family("lanes", "Open lanes that enter here.", "service", lanes)
        yield family("lanes_opened_total", "Lanes opened.", "service", ingress.opened.items())
        yield family("lanes_refused_total", "Refusals.", "service reason", ingress.refused.items())
        relayed = [((), self._switch.relayed_bytes)]
        yield family("relayed_bytes_total", "Bytes passed on for others.", "", relayed)

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(f"overlane_{name}", text, buckets=_SECONDS, registry=self._registry)
