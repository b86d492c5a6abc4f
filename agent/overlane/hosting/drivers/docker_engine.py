"""What the containers of one agent share: their labels, image pulls and the removal of orphans."""

import asyncio
import json
import logging
import secrets
from contextlib import suppress

from overlane.errors import OverlaneError
from overlane.hosting.drivers.docker_client import Docker, DockerError, connect, docker_errors
from overlane.hosting.drivers.docker_credentials import find_login
from overlane.runtime.tasks import Tasks

REQUEST_TIMEOUT_S = 20.0  # an engine that hangs must not keep the agent from stopping
PULL_TIMEOUT_S = 1800.0  # long, as a large image on a slow link must arrive in the end

log = logging.getLogger(__name__)


async def remove(docker: Docker, name: str) -> None:
    try:
        await docker.containers.container(name).delete(force=True, v=True)
    except DockerError as error:
        if error.status != 404:
            raise


class DockerEngine:
    """Owns what the agent's containers share: labels, image pulls and the removal of orphans."""

    def __init__(self, node: str, owner: str, tasks: Tasks) -> None:
        self.labels = {"overlane.owner": owner, "overlane.node": node}
        self._tasks = tasks
        self._in_use: set[str] = set()
        self._pulls: dict[str, asyncio.Task[str | None]] = {}
        self._may_have_orphans = True
        self._listing = asyncio.Lock()
        self._stopping: dict[str, tuple[str, asyncio.Task[None]]] = {}  # orphans, with services

    def reserve_name(self, service: str) -> str:
        name = f"overlane-{service}-{secrets.token_hex(6)}"
        self._in_use.add(name)
        return name

    def release_name(self, name: str, *, removed: bool) -> None:
        self._in_use.discard(name)
        self._may_have_orphans |= not removed

    async def pull(self, image: str) -> None:
        """The pull outlives a caller that gives up, so that a large image arrives in the end."""
        if image not in self._pulls:
            self._pulls[image] = self._tasks.spawn(self._pull(image))
        if why := await asyncio.shield(self._pulls[image]):
            raise OverlaneError(why)

    async def remove_orphans(self) -> None:
        """Removes this agent's containers that no instance uses, if there may be any."""
        if not self._may_have_orphans:
            return
        self._may_have_orphans = False
        ours = {"label": [f"{key}={value}" for key, value in self.labels.items()]}
        try:
            with docker_errors("remove old containers"):
                async with self._listing, asyncio.timeout(REQUEST_TIMEOUT_S), connect() as docker:
                    for found in await docker.containers.list(all=True, filters=json.dumps(ours)):
                        names = (name.lstrip("/") for name in found["Names"])
                        if self._in_use.isdisjoint(names) and found.id not in self._stopping:
                            task = self._tasks.spawn(self._remove_orphan(found.id))
                            self._stopping[found.id] = found["Labels"].get("overlane.service"), task
        except OverlaneError as error:
            self._retry_removal(error)

    async def orphans_stopped(self, service: str) -> None:
        """A service's new server does not run beside one that still saves its state."""
        async with self._listing:
            tasks = [task for name, task in self._stopping.values() if name == service]
        if tasks:
            await asyncio.wait(tasks)

    async def _remove_orphan(self, id: str) -> None:
        try:
            with docker_errors("remove an old container"):
                async with connect() as docker:
                    with suppress(DockerError):  # it may have stopped or gone
                        container = docker.containers.container(id)
                        async with asyncio.timeout(REQUEST_TIMEOUT_S):
                            config = (await container.show())["Config"]
                        grace_s = config.get("StopTimeout") or 0  # release 1.0 set none
                        async with asyncio.timeout(grace_s + REQUEST_TIMEOUT_S):
                            await container.stop(t=grace_s)
                    async with asyncio.timeout(REQUEST_TIMEOUT_S):
                        await remove(docker, id)
        except OverlaneError as error:
            self._retry_removal(error)
        finally:
            del self._stopping[id]

    def _retry_removal(self, error: OverlaneError) -> None:
        self._may_have_orphans = True
        log.warning("%s", error)

    async def _pull(self, image: str) -> str | None:
        try:
            login = await find_login(image)
            try:
                with docker_errors(f"pull {image}"):
                    async with asyncio.timeout(PULL_TIMEOUT_S), connect() as docker:
                        async for _ in docker.images.pull(
                            login.image, auth=login.auth, stream=True
                        ):
                            pass  # streamed, so that a long pull's progress is not kept
            except OverlaneError as error:
                return login.explain(str(error))
        finally:
            del self._pulls[image]
        return None
