"""The drivers, each of which gives a service a backend: a process, a container or an endpoint."""

import asyncio
import secrets
from collections.abc import Callable, Collection
from functools import partial
from typing import TYPE_CHECKING

from overlane.hosting.diagnosis import AgentPorts
from overlane.hosting.drivers.backend import Backend, Launch
from overlane.hosting.drivers.endpoint import Endpoint
from overlane.hosting.drivers.process import Process
from overlane.hosting.drivers.process_registry import ProcessRegistry
from overlane.hosting.output import Output
from overlane.hosting.secret_files import SecretFiles
from overlane.model.catalog import Service
from overlane.policy.selection import why_not_run
from overlane.runtime.tasks import Tasks
from overlane.state.store import Store

if TYPE_CHECKING:
    from overlane.hosting.drivers.docker_engine import DockerEngine

ORPHAN_SWEEP_S = 15.0  # between retries of a failed removal; otherwise a sweep does nothing


class Drivers:
    """Makes each service's backends with the right driver, if this node's config allows it."""

    def __init__(
        self,
        node: str,
        allowed: Collection[str],
        secret_files: SecretFiles,
        agent_ports: AgentPorts,
        store: Store,
        tasks: Tasks,
    ) -> None:
        self._node = node
        self._allowed = allowed
        self._store = store
        self._tasks = tasks
        self._registry = ProcessRegistry(store, tasks)
        self._secret_files = secret_files
        self._engine: DockerEngine | None = None
        self._opening = asyncio.Lock()
        # By the name that `Run.driver` returns.
        self._by_name: dict[str | None, Callable[[Launch], Backend]] = {
            "process": partial(Process, registry=self._registry, agent_ports=agent_ports),
            "docker": self._container,
        }

    def why_not_run(self, service: Service) -> str | None:
        return why_not_run(service, self._node, self._allowed)

    def backend(self, service: Service, output: Output, room: str | None = None) -> Backend:
        launch = Launch(service, output, self._secret_files, room)
        if room is not None:  # an instance's number, and so its log, serves one room after another
            output.note(f"starting for the room {room}")
        if service.run.endpoints:
            return Endpoint(launch, service.run.endpoints[self._node])
        return self._by_name[service.run.driver](launch)

    async def stop_leftovers(self) -> int:
        """Counts the processes. Containers go in the background, as the engine may be down."""
        if "docker" in self._allowed and await self._store.documents("docker"):
            await self._open_engine()
        return await self._registry.stop_leftovers()

    def _container(self, launch: Launch) -> Backend:
        from overlane.hosting.drivers.docker import Container  # most agents never need it

        return Container(launch, self._open_engine)

    async def _open_engine(self) -> "DockerEngine":
        from overlane.hosting.drivers.docker_engine import DockerEngine

        async with self._opening:
            if self._engine is None:
                # Random, since agents of two overlays may share a name and an engine.
                owner = (await self._store.documents("docker")).get("owner")
                if owner is None:
                    await self._store.put("docker", "owner", owner := secrets.token_hex(16))
                self._engine = DockerEngine(self._node, owner, self._tasks)
                self._tasks.spawn(self._engine.remove_orphans())
                self._tasks.every(ORPHAN_SWEEP_S, self._engine.remove_orphans)
            return self._engine
