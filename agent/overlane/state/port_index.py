"""The catalog's services by port, so that checking one service need not walk them all."""

from collections.abc import Mapping

from overlane.model.catalog import Service


class PortIndex:
    """Services by the number in one of their fields, whatever their protocol."""

    def __init__(self, services: Mapping[str, Service]) -> None:
        self._services = services
        self._names: dict[int, dict[str, None]] = {}  # in the order that they came

    def at(self, port: int | None) -> list[Service]:
        return [self._services[name] for name in self._names.get(port or 0, ())]

    def move(self, name: str, before: int | None, after: int | None) -> None:
        if before:
            del self._names[before][name]
            if not self._names[before]:
                del self._names[before]
        if after:
            self._names.setdefault(after, {})[name] = None
