"""Chooses the ports that lanes listen on, and leaves the kernel some for outgoing connections."""

import random
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from overlane.errors import OverlaneError, RefusedError
from overlane.model.catalog import Transport
from overlane.runtime.shares import Shares
from overlane.runtime.sockets import PortInUseError, bind, bind_for_clients
from overlane.state.catalog import LiveCatalog
from overlane_protocol.address import join_address, split_address

# No connection can leave from a port that is bound. Connections to different places may share one,
# so this much of the range serves the channels and some thousands of connections to each instance.
LEFT_FOR_CONNECTIONS = 1 / 4
MAX_DRAWS = 1000  # of a port at random; shares keep a few in a hundred free, so this is plenty
_SYSCTL = Path("/proc/sys/net/ipv4")  # these settings hold for IPv6 too
_IANA_RANGE = range(49_152, 65_536)  # what other systems use
_BIND: dict[Transport, Callable[[str], socket.socket]] = {
    "tcp": bind_for_clients,
    "udp": partial(bind, kind=socket.SOCK_DGRAM),
}


def _ephemeral_ports() -> range:
    with suppress(OSError, ValueError):
        first, last = map(int, (_SYSCTL / "ip_local_port_range").read_text().split())
        return range(first, last + 1)
    return _IANA_RANGE


def _reserved_ports() -> set[int]:
    with suppress(OSError, ValueError):
        text = (_SYSCTL / "ip_local_reserved_ports").read_text()
        spans = (span.split("-") for span in text.replace(",", " ").split())
        return {port for span in spans for port in range(int(span[0]), int(span[-1]) + 1)}
    return set()


def bind_each(address: str, transports: tuple[Transport, ...]) -> dict[Transport, socket.socket]:
    """Sockets for clients on one port: all of them, or none."""
    with ExitStack() as bound:
        sockets = {each: bound.enter_context(_BIND[each](address)) for each in transports}
        bound.pop_all()
    return sockets


class LanePorts:
    """Owns the upper part of the ephemeral range, for TCP and for UDP.

    Every agent on a machine keeps to the same part, so together they leave the rest free too.
    """

    def __init__(self, catalog: LiveCatalog) -> None:
        ephemeral = _ephemeral_ports()
        self._ports = ephemeral[int(len(ephemeral) * LEFT_FOR_CONNECTIONS) :]
        self._reserved = _reserved_ports()
        usable = len(self._ports) - sum(port in self._ports for port in self._reserved)
        what = "ports for lanes, which net.ipv4.ip_local_port_range sets"
        self._shares = {each: Shares(usable, f"{each.upper()} {what}") for each in _BIND}
        self._services = catalog.services
        self._held: dict[tuple[Transport, int], tuple[str, str]] = {}  # the service and the client
        self._declared: set[int] | None = None
        catalog.changed.subscribe(self._forget_declared)

    def open(
        self, ip: str, transports: tuple[Transport, ...], service: str, client: str
    ) -> tuple[int, dict[Transport, socket.socket]]:
        """A port that is held until `release`, and its listening sockets."""
        for each in transports:
            if not self._shares[each].has_room(service, client):
                raise self._shares[each].refusal(service)
        declared = self._declared_ports()
        for _ in range(MAX_DRAWS):
            port = random.choice(self._ports)
            held = any((each, port) in self._held for each in transports)
            if held or port in self._reserved or port in declared:
                continue
            try:
                sockets = bind_each(join_address(ip, port), transports)
            except PortInUseError:
                continue
            except OverlaneError as error:
                raise RefusedError(str(error), cause="busy") from None
            for each in transports:
                self._held[each, port] = service, client
                self._shares[each].take(service, client)
            return port, sockets
        span = f"from {self._ports[0]} to {self._ports[-1]}"
        raise RefusedError(f"No port {span} is free for a lane at {ip}.", cause="busy")

    def release(self, port: int, transports: tuple[Transport, ...]) -> None:
        for each in transports:
            self._shares[each].release(*self._held.pop((each, port)))

    def _declared_ports(self) -> set[int]:
        """A lane on the port of a server that is down would be taken for that server."""
        if self._declared is None:
            self._declared = set()
            for service in self._services.values():
                self._declared.update(filter(None, (service.listen, service.run.port)))
                for address in (service.run.endpoints or {}).values():
                    self._declared.add(split_address(address)[1])
        return self._declared

    def _forget_declared(self) -> None:
        self._declared = None
