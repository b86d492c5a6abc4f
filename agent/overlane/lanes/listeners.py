"""Keeps this node's `listen` ports as the catalog has them."""

import logging

from overlane.errors import OverlaneError
from overlane.lanes.listen_port import ListenContext, TcpListenPort, UdpListenPort
from overlane.state.catalog import LiveCatalog
from overlane_protocol.address import join_address


class ServiceListeners:
    """Offers each service's `listen` port. A TCP connection, or a UDP client, is a lane."""

    def __init__(
        self, ip: str, catalog: LiveCatalog, context: ListenContext, *, enabled: bool
    ) -> None:
        self.problems: dict[str, str] = {}  # why a service's port is not open here
        self._ip = ip
        self._services = catalog.services
        self._context = context
        self._open: dict[tuple[str, str, int], TcpListenPort | UdpListenPort] = {}
        self._enabled = enabled
        catalog.changed.subscribe(self.sync)

    def close(self) -> None:
        self._enabled = False
        self.sync()

    def sync(self) -> None:
        offered = self._services.values() if self._enabled else ()
        wanted = {(s.name, s.protocol, s.listen) for s in offered if s.listen}
        for key in self._open.keys() - wanted:
            self._open.pop(key).close()
        problems, events = {}, self._context.events
        for name, protocol, port in sorted(wanted - self._open.keys()):
            address = join_address(self._ip, port)
            try:
                listen = TcpListenPort if protocol == "tcp" else UdpListenPort
                self._open[name, protocol, port] = listen(name, address, self._context)
            except OverlaneError as error:
                problems[name] = str(error)
                if name not in self.problems:
                    events.emit("listen", f"{name}: {error}", logging.WARNING, service=name)
        self.problems = problems
