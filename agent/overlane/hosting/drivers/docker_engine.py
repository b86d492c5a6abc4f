"""What the containers of one agent share: their labels, image pulls and the removal of orphans."""

import asyncio
import json
import logging
import secrets

from overlane.errors import OverlaneError
from overlane.hosting.drivers.docker_client import Docker, DockerError, connect, docker_errors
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
                async with asyncio.timeout(REQUEST_TIMEOUT_S), connect() as docker:
                    for found in await docker.containers.list(all=True, filters=json.dumps(ours)):
                        if self._in_use.isdisjoint(name.lstrip("/") for name in found["Names"]):
                            await remove(docker, found.id)
        except OverlaneError as error:
            self._may_have_orphans = True
            log.warning("%s", error)

    async def _pull(self, image: str) -> str | None:
        try:
            with docker_errors(f"pull {image}"):
                async with asyncio.timeout(PULL_TIMEOUT_S), connect() as docker:
                    async for _ in docker.images.pull(image, stream=True):
                        pass  # streamed, so that a long pull's progress is not kept
        except OverlaneError as error:
            return str(error)
        finally:
            del self._pulls[image]
        return None
