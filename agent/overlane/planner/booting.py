"""The nodes that were woken, and cannot take lanes yet: they boot, or gossip lags behind."""

import time

from overlane.mesh.view import View
from overlane.model.catalog import on_standby
from overlane.state.catalog import LiveCatalog

BOOT_S = 60.0  # for a woken machine to rejoin; after that it is taken to have failed
SETTLE_S = 5.0  # then for gossip to catch up; a lane that the node will never take waits so long
# What a node that has just joined may answer before its links, catalog and endpoints are known.
_CAUSES_AT_BOOT = ("unreachable", "sla", "lease", "unprofitable", "catalog", "stale", "instance")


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
        self._woken_at: dict[str, float] = {}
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

    def is_settling(self, name: str, cause: str) -> bool:
        """Whether a woken node may have refused a lane only because it came too early."""
        woken_at, node = self._woken_at.get(name), self._view.nodes.get(name)
        if woken_at is None or node is None or name in self._states:
            return False
        since = time.monotonic() - SETTLE_S
        if cause == "standby":  # it has not heard of its own wake
            return max(woken_at, node.present_since) > since
        return cause in _CAUSES_AT_BOOT and node.present_since > since

    def _follow_catalog(self) -> None:
        now, woken = time.monotonic(), self._standby - self._states.keys()
        self._until |= {x: now + BOOT_S for x in woken if not has_joined(self._view, x)}
        recent = {x: at for x, at in self._woken_at.items() if now - at < BOOT_S + SETTLE_S}
        self._woken_at = recent | dict.fromkeys(woken, now)
        self._standby = on_standby(self._states)
