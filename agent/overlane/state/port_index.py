"""The catalog's services by port, so that checking one service need not walk them all."""

from collections.abc import Iterable

from overlane.model.catalog import Service


class PortIndex:
    """Services by the number in one of their fields, whatever their protocol."""

    def __init__(self) -> None:
        self._services: dict[int, dict[str, Service]] = {}

    def at(self, port: int | None) -> Iterable[Service]:
        return self._services.get(port or 0, {}).values()

    def add(self, port: int | None, service: Service) -> None:
        if port:
            self._services.setdefault(port, {})[service.name] = service

    def remove(self, port: int | None, service: Service) -> None:
        if port:
            del self._services[port][service.name]
            if not self._services[port]:
                del self._services[port]
