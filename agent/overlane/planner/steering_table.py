"""The `steer` action at its ingress: checking the paths, and keeping them across a restart."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress

from overlane.errors import InputError, NotFoundError, suggest
from overlane.lanes.steering import Preferences
from overlane.mesh.view import View
from overlane.planner.actions import describe_paths
from overlane.planner.node_actions import require_planner
from overlane.policy.routing import MAX_HOPS
from overlane.runtime.events import EventLog
from overlane.runtime.tasks import Tasks
from overlane.state.catalog import LiveCatalog
from overlane.state.store import Store, StoreError
from overlane.transport.peers import Path
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.plans import Steer

MAX_PATHS = 32  # for one service; a lane may try each, at a round trip apiece
NAMESPACE = "steering"


class SteeringTable:
    """Is the only writer of `Preferences`. A change is on disk before lanes follow it."""

    def __init__(
        self,
        preferences: Preferences,
        view: View,
        catalog: LiveCatalog,
        store: Store,
        rpc: Rpc,
        events: EventLog,
        tasks: Tasks,
    ) -> None:
        self._preferences = preferences
        self._view = view
        self._catalog = catalog
        self._store = store
        self._events = events
        self._tasks = tasks
        self._writing = asyncio.Lock()
        catalog.changed.subscribe(self._drop_deleted)
        rpc.serve(calls.STEER, self._steer)

    @property
    def paths(self) -> Mapping[str, tuple[Path, ...]]:
        return self._preferences.paths

    async def load(self) -> None:
        for service, paths in (await self._store.documents(NAMESPACE)).items():
            if all(path[0] == self._view.name for path in paths):  # the node may have been renamed
                self._preferences.set(service, paths)
        self._drop_deleted()

    async def clear(self, service: str) -> None:
        if service not in self.paths:
            hint = suggest(service, self.paths) or "."
            raise NotFoundError(f"There is no steering of {service!r} at {self._view.name}{hint}")
        await self._set(service, ())
        self._events.emit("plan", f"{service} is no longer steered here", service=service)

    async def _steer(self, caller: str, steer: Steer) -> None:
        require_planner(self._view, caller)
        service, paths = self._catalog.service(steer["service"]).name, steer["paths"]
        self._check(paths)
        if tuple(map(tuple, paths)) != self.paths.get(service, ()):
            await self._set(service, paths)
            if caller != self._view.name:  # the planner reports the action itself
                message = f"{caller} steered {service}: {describe_paths(paths)}"
                self._events.emit("plan", message, service=service, paths=paths)

    def _check(self, paths: Sequence[Sequence[str]]) -> None:
        if len(paths) > MAX_PATHS:
            raise InputError(f"paths: expected at most {MAX_PATHS}, got {len(paths)}")
        for path in paths:
            if not path or path[0] != self._view.name:
                raise InputError(f"paths: expected each to begin at {self._view.name}")
            if len(path) > MAX_HOPS + 1 or len(set(path)) < len(path):
                raise InputError(f"paths: expected at most {MAX_HOPS + 1} nodes each, none twice")
            for name in path:
                self._view.node(name)

    async def _set(self, service: str, paths: Sequence[Sequence[str]]) -> None:
        async with self._writing:
            if paths:
                await self._store.put(NAMESPACE, service, paths)
            else:
                await self._store.delete(NAMESPACE, service)
            self._preferences.set(service, paths)
        self._drop_deleted()

    def _drop_deleted(self) -> None:
        if deleted := [name for name in self.paths if name not in self._catalog.services]:
            for name in deleted:
                self._preferences.set(name, ())
            self._tasks.spawn(self._delete_rows(deleted))

    async def _delete_rows(self, services: list[str]) -> None:
        async with self._writing:
            with suppress(StoreError):  # the next start drops them
                await self._store.delete(NAMESPACE, *(x for x in services if x not in self.paths))
