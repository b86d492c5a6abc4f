"""A network of real packets: each node is a namespace, and the kernel's TCP and UDP cross it."""

import socket
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from ipaddress import IPv4Network
from typing import Any, NamedTuple

from overlane.runtime.acceptor import Acceptor, Peer
from overlane.runtime.sockets import bind, refuse_connection, start_connecting
from overlane.testbed.link_forwarder import Deliveries, LinkForwarder, Shape
from overlane.testbed.namespace import Namespace, require_namespaces
from overlane.testbed.network import Network, Pair
from overlane.transport.splice import Splice

SUBNET = IPv4Network("10.0.0.0/16")  # seen only inside the namespaces, so it clashes with nothing
AGENT_PORT = 7600  # the usual one, which is free in a new namespace
DEVICE = "wan"
DEVICE_QUEUE = 10_000  # packets; a burst waits here for the forwarder, which alone should drop


class Bottleneck(NamedTuple):
    """A link's rate in each direction, and how long a packet may queue before it is dropped."""

    mbps: float
    queue_ms: float


USUAL = Bottleneck(mbps=100, queue_ms=100)  # wide enough to go unnoticed, yet a bound on memory


class PacketNetwork(Network):
    """Owns the namespaces, the forwarder between them, and a loopback port to each node's API."""

    def __init__(self) -> None:
        super().__init__()
        require_namespaces()
        self._held = ExitStack()
        self._forwarder = LinkForwarder()
        self._held.callback(self._forwarder.close)
        self._ips: dict[str, str] = {}
        self._namespaces: dict[str, Namespace] = {}
        self._bottlenecks: dict[Pair, Bottleneck] = {}
        self._shapes: dict[Pair, Shape] = {}
        self.set_links({})

    def ip(self, name: str) -> str:
        return self._ips.setdefault(name, str(SUBNET[len(self._ips) + 1]))

    def set_bottleneck(self, a: str, b: str, bottleneck: Bottleneck) -> None:
        self._bottlenecks[a, b] = self._bottlenecks[b, a] = bottleneck
        self._apply()

    def deliveries(self) -> Deliveries:
        return self._forwarder.deliveries()

    def attach(self, name: str) -> dict[str, Any]:
        if name not in self._namespaces:
            self._add_namespace(name)
        # The same port on both loopbacks, so that the address that the agent states is right here.
        api = Acceptor(bind("127.0.0.1:0", socket.SOCK_STREAM), partial(self._forward, name))
        self._held.callback(api.close)
        return {"bind": f"{self.ip(name)}:{AGENT_PORT}", "api": api.address}

    def command_prefix(self, name: str) -> tuple[str, ...]:
        return self._namespaces[name].command_prefix

    def at(self, name: str) -> AbstractContextManager[None]:
        return self._namespaces[name].entered()

    def close(self) -> None:
        self._held.close()

    def _add_namespace(self, name: str) -> None:
        namespace = self._namespaces[name] = Namespace()
        self._held.callback(namespace.close)
        self._forwarder.add_device(self.ip(name), namespace.open_tun(DEVICE))
        namespace.ip(
            "link set lo up",
            f"address add {self.ip(name)}/32 dev {DEVICE}",
            f"link set {DEVICE} txqueuelen {DEVICE_QUEUE} up",
            # Linux's own default, where a namespace would inherit this machine's.
            f"route add {SUBNET} dev {DEVICE} congctl cubic",
        )

    def _forward(self, name: str, client: socket.socket, _: Peer) -> None:
        try:
            with self.at(name):
                agent = start_connecting(f"127.0.0.1:{client.getsockname()[1]}")
        except OSError:
            refuse_connection(client)
        else:
            Splice(client, agent, lambda _: None)

    def _apply(self) -> None:
        for pair, rtt_ms in self.rtt_ms.items():
            shape = Shape(rtt_ms / 2, self.loss.get(pair, 0), *self._bottlenecks.get(pair, USUAL))
            if shape != self._shapes.get(pair):
                self._forwarder.set_link(self.ip(pair[0]), self.ip(pair[1]), shape)
                self._shapes[pair] = shape
