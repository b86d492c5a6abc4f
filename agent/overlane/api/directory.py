"""Where services and nodes are to be found, by the labels that DNS knows them under."""

import ipaddress
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple
from zlib import crc32

from overlane.mesh.view import Node, View
from overlane.model.catalog import Service
from overlane_protocol.address import split_address

MAX_PLACES = 64
MAX_LABEL_BYTES = 63


class Place(NamedTuple):
    label: str  # of the node
    ip: ipaddress.IPv4Address | ipaddress.IPv6Address


class Directory:
    def __init__(
        self,
        view: View,
        services: Mapping[str, Service],
        port_problems: Callable[[], Mapping[str, str]],
    ) -> None:
        self._view = view
        self._services = services
        self._port_problems = port_problems

    @property
    def own_label(self) -> str:
        return self._labels[self._view.name]

    def service(self, label: str) -> Service | None:
        if label in self._services:
            return self._services[label]
        alike = [name for name in self._services if name.lower() == label]
        return self._services[min(alike)] if alike else None

    def node(self, label: str) -> list[Place] | None:
        """None if there is no such member; no place if it has gone."""
        for name, its_label in self._labels.items():
            if its_label == label:
                node = self._view.nodes[name]
                return self._places([node] if node.member.present else [])
        return None

    def places(self, service: Service) -> list[Place]:
        """The ingresses that offer its `listen` port, or else its hosts. The nearest is first."""
        serves = self._offers_port if service.listen else _has_ready_instance
        nodes = [node for node in self._view.present() if serves(node, service.name)]
        return self._places(sorted(nodes, key=self._distance)[:MAX_PLACES])

    @property
    def _labels(self) -> dict[str, str]:
        return node_labels(frozenset(self._view.nodes))

    def _places(self, nodes: Iterable[Node]) -> list[Place]:
        labels = self._labels
        return [Place(labels[n.name], ipaddress.ip_address(client_host(n))) for n in nodes]

    def _offers_port(self, node: Node, service: str) -> bool:
        if node.profile is None or node.profile.role == "relay":
            return False
        port_taken = node.name == self._view.name and service in self._port_problems()
        return not port_taken and node.name not in self._view.withdrawn

    def _distance(self, node: Node) -> tuple[bool, float, str]:
        route = self._view.router().fastest(node.name)
        return node.name != self._view.name, route.rtt_ms if route else math.inf, node.name


def client_host(node: Node) -> str:
    """Where clients reach a node."""
    given = node.profile.listen_host if node.profile else None
    if given and not ipaddress.ip_address(given).is_unspecified:
        return given
    return split_address(node.member.address)[0]


@lru_cache(maxsize=8)
def node_labels(names: frozenset[str]) -> dict[str, str]:
    """A label of its own for each name: "São Paulo" is `sao-paulo`."""
    plain = {name: _plain_label(name) for name in names}
    uses = Counter(plain.values())
    return {
        name: label
        if label == name or (label and uses[label] == 1)
        else f"{label[: MAX_LABEL_BYTES - 9] or 'node'}-{crc32(name.encode()):08x}"
        for name, label in plain.items()
    }


def _plain_label(name: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[^a-z0-9_-]+", "-", "".join(letters).casefold())[:MAX_LABEL_BYTES].strip("-")


def _has_ready_instance(node: Node, service: str) -> bool:
    report = node.usage.instances.get(service)
    return report is not None and report.status == "ready"
