"""Chooses the ports that lanes listen on, and leaves the kernel some for outgoing connections."""

import random
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from overlane.errors import OverlaneError, RefusedError
from overlane.runtime.shares import Shares
from overlane.runtime.sockets import PortInUseError
from overlane.state.catalog import LiveCatalog
from overlane_protocol.address import join_address, split_address

# No connection can leave from a port that is bound. Connections to different places may share one,
# so this much of the range serves the channels and some thousands of connections to each instance.
LEFT_FOR_CONNECTIONS = 1 / 4
MAX_DRAWS = 1000  # of a port at random; shares keep a few in a hundred free, so this is plenty
_SYSCTL = Path("/proc/sys/net/ipv4")  # these settings hold for IPv6 too
_IANA_RANGE = range(49_152, 65_536)  # what other systems use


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


class LanePorts:
    """Owns the upper part of the ephemeral range, for one protocol.

    Every agent on a machine keeps to the same part, so together they leave the rest free too.
    """

    def __init__(
        self, protocol: str, bind: Callable[[str], socket.socket], catalog: LiveCatalog
    ) -> None:
        ephemeral = _ephemeral_ports()
        self._ports = ephemeral[int(len(ephemeral) * LEFT_FOR_CONNECTIONS) :]
        self._reserved = _reserved_ports()
        usable = len(self._ports) - sum(port in self._ports for port in self._reserved)
        what = f"{protocol} ports for lanes, which net.ipv4.ip_local_port_range sets"
        self._shares = Shares(usable, what)
        self._bind = bind
        self._services = catalog.services
        self._held: dict[int, tuple[str, str]] = {}  # the service and the client, by port
        self._declared: set[int] | None = None
        catalog.changed.subscribe(self._forget_declared)

    def open(self, ip: str, service: str, client: str) -> socket.socket:
        """A listening socket, whose port is held until `release`."""
        if not self._shares.has_room(service, client):
            raise self._shares.refusal(service)
        declared = self._declared_ports()
        for _ in range(MAX_DRAWS):
            port = random.choice(self._ports)
            if port in self._held or port in self._reserved or port in declared:
                continue
            try:
                sock = self._bind(join_address(ip, port))
            except PortInUseError:
                continue
            except OverlaneError as error:
                raise RefusedError(str(error), cause="busy") from None
            self._held[port] = service, client
            self._shares.take(service, client)
            return sock
        span = f"from {self._ports[0]} to {self._ports[-1]}"
        raise RefusedError(f"No port {span} is free for a lane at {ip}.", cause="busy")

    def release(self, port: int) -> None:
        self._shares.release(*self._held.pop(port))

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
