"""The machines that were woken while they were stopped, and have yet to come back."""

import time

from overlane.mesh.view import View
from overlane.state.catalog import LiveCatalog

BOOT_S = 60.0  # for a woken machine to rejoin; after that it is taken to have failed


def has_joined(view: View, name: str) -> bool:
    """Whether lanes can be sent to it from here."""
    known = view.is_present(name) and view.nodes[name].profile is not None
    return known and (name == view.name or bool(view.graph.get(name)))


class BootingNodes:
    """Follows the catalog, so that plans and lanes wait for those nodes and wake no others."""

    def __init__(self, view: View, catalog: LiveCatalog) -> None:
        self._view = view
        self._states = catalog.nodes
        self._standby: set[str] = set()
        self._until: dict[str, float] = {}
        self._follow_catalog()
        catalog.changed.subscribe(self._follow_catalog)

    def names(self) -> tuple[str, ...]:
        now = time.monotonic()
        self._until = {
            name: until
            for name, until in self._until.items()
            if now < until and name not in self._states and not has_joined(self._view, name)
        }
        return tuple(self._until)

    def _follow_catalog(self) -> None:
        stopped = (x for x in self._standby - self._states.keys() if not self._view.is_present(x))
        self._until |= dict.fromkeys(stopped, time.monotonic() + BOOT_S)
        self._standby = {name for name, state in self._states.items() if not state.draining}
