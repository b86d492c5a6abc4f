"""The Docker driver, for `run.image`. It is imported only by an agent that needs it."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, ExitStack, suppress
from pathlib import Path
from socket import AF_INET
from typing import Any

import aiohttp

from overlane.errors import OverlaneError
from overlane.hosting.diagnosis import listens_elsewhere
from overlane.hosting.drivers.backend import LAST_OUTPUT_S, Backend, Launch, with_port
from overlane.hosting.drivers.docker_client import (
    Docker,
    DockerContainer,
    DockerError,
    Stream,
    connect,
    docker_errors,
)
from overlane.hosting.drivers.docker_config import container_config, resource_limits
from overlane.hosting.drivers.docker_engine import REQUEST_TIMEOUT_S, DockerEngine, remove
from overlane.hosting.drivers.docker_network import (
    ContainerNetwork,
    find_network,
    own_hosts,
    why_no_handshake,
    why_no_source,
)
from overlane.hosting.output import Output
from overlane.hosting.ports import (
    LOOPBACK,
    LOOPBACKS,
    NOTHING_LISTENS,
    Listener,
    claim_free_port,
    listeners_in,
    listening_hosts,
    read_listeners,
)
from overlane.runtime.sockets import family_of
from overlane_protocol.address import join_address, split_address

RESIZE_TIMEOUT_S = 3.0  # short, because a lane is waiting
EMBEDDED_DNS = "127.0.0.11"  # the engine's own name server listens in each container
ON_LOOPBACK = "it listens on the container's loopback, and must use 0.0.0.0"
NO_IPV6 = "it listens on IPv6 only, which its Docker network lacks, and must use 0.0.0.0"

log = logging.getLogger(__name__)


class Container(Backend):
    """A backend that is a Docker container, limited to what its instance and lanes reserve."""

    _docker: Docker
    _container: DockerContainer

    def __init__(self, launch: Launch, engine: Callable[[], Awaitable[DockerEngine]]) -> None:
        super().__init__(launch)
        self._get_engine = engine
        self._cleanup = AsyncExitStack()
        self._creating: asyncio.Task[DockerContainer] | None = None
        self._copying: asyncio.Task[None] | None = None
        self._pid: int | None = None  # if its sockets can be seen from here
        self._network = ContainerNetwork()
        self._reached: set[str] = set()
        self._grace_s = self._run.stop_within_s
        self._status: int | None = None  # once it has exited
        self._cores = 1
        self._lanes = 0  # the most that it has had: memory once used cannot be taken back
        self._limits: dict[str, int] | None = None  # once it runs
        self._resizing = asyncio.Lock()

    async def start(self) -> None:
        engine, image = await self._get_engine(), self._run.image or ""
        self.why_slow = "the Docker engine does not answer"
        self._docker = await self._cleanup.enter_async_context(connect())
        with docker_errors(f"start {image}"), ExitStack() as claims:
            info = await self._docker.system.info()
            self._cores, self._network = info["NCPU"], await find_network(self._docker, info)
            if not await self._has_image(image):
                self.why_slow = f"{image} is still being pulled"
                await engine.pull(image)
            self.why_slow = "the container that the agent's last run left is still stopping"
            await engine.orphans_stopped(self._service.name)
            self.why_slow = "its container is still starting"
            await self._read_secrets()
            port = claim_free_port(claims)
            limits = resource_limits(self._service, self._lanes, self._cores)
            name = engine.reserve_name(self._service.name)
            self._cleanup.push_async_callback(self._remove, engine, name)
            env = self._environment()
            config = container_config(
                self._service, self._network, port, env, limits, engine.labels
            )
            # Shielded: a removal could overtake a creation that was abandoned halfway.
            self._creating = asyncio.create_task(self._docker.containers.create(config, name=name))
            self._container = await asyncio.shield(self._creating)
            stream = self._container.attach(stdout=True, stderr=True)
            await stream.__aenter__()
            self._copying = asyncio.create_task(_copy(stream, self._output))
            await self._container.start()
            details = await self._container.show()
        self._pid = _visible_pid(details)
        if not self._network.direct:
            self.addresses = [join_address(LOOPBACK, port)]
        elif hosts := own_hosts(details):
            self.addresses = [join_address(host, self._port) for host in hosts]
        else:
            raise OverlaneError(await self.exited())
        self._limits = limits
        await self.raise_limits(self._lanes)

    async def stop(self, grace_s: float) -> None:
        self._limits, self._grace_s = None, grace_s
        await self._cleanup.aclose()

    async def _execute(self, command: Sequence[str], output: Output) -> int:
        with docker_errors("run a command in the container"):
            execution = await self._container.exec(with_port(command, self._port))
            await _copy(execution.start(), output)
            while (state := await execution.inspect())["Running"]:
                await asyncio.sleep(0.02)
        return int(state["ExitCode"])

    async def exited(self) -> str:
        with docker_errors("watch the container"):
            status = self._status = (await self._container.wait())["StatusCode"]
        with suppress(OverlaneError), docker_errors("inspect the container"):
            if (await self._container.show())["State"]["OOMKilled"]:
                return "it ran out of memory; `instance.memory_mib` sets its limit"
        return f"it exited with status {status}"

    async def diagnose(self) -> str | None:
        if self._confirmed or self._status is not None or not self.addresses:
            return self._why_ended_early(self._status)
        found = [x for x in await self._listeners() if x.host != EMBEDDED_DNS]
        return listens_elsewhere(self._service, self._port, found)

    async def _listeners(self) -> set[Listener]:
        """Where /proc hides the container, its own `cat` shows the tables, if it has one."""
        if self._pid is not None:
            return await asyncio.to_thread(read_listeners, self._pid)
        found = set()
        for transport in ("tcp", "udp"):
            command, output = ["cat", f"/proc/net/{transport}", f"/proc/net/{transport}6"], Output()
            with suppress(OverlaneError):
                await self._execute(command, output)
            found |= listeners_in(transport, output.recent.splitlines())
        return found

    async def _is_unsettled(self) -> bool:
        if self._service.protocol != "both" or self._pid is None:
            return False
        return not await asyncio.to_thread(listening_hosts, "udp", self._port, self._pid)

    async def why_not_listening(self) -> str | None:
        """Reads the container's socket tables if it can, as a probe upsets some servers."""
        transport, address = self._transport, self.address
        nothing = f"{NOTHING_LISTENS} {transport} port {self._port} in the container"
        if fault := why_no_source(address):
            return fault
        if self._pid is None:
            if not (fault := await self._probe_if_allowed()):
                return None
            if self._network.direct:
                return f"{fault}; in the container, it must use 0.0.0.0"
            return f"{nothing}, or the agent is not on the network of the engine's host"
        listed = await asyncio.to_thread(listening_hosts, transport, self._port, self._pid)
        families = {family_of(host) for host in listed.difference(LOOPBACKS)}
        if not families:
            return ON_LOOPBACK if listed else nothing
        if self._network.ipv6 and family_of(split_address(address)[0]) not in families:
            return f"{NOTHING_LISTENS} {address}"
        # The tables do not say whether :: takes IPv4 too, nor whether a firewall is in the way.
        if transport == "tcp" and self._network.direct and address not in self._reached:
            if fault := await self._probe_if_allowed():
                return fault if AF_INET in families or self._network.ipv6 else NO_IPV6
            self._reached.add(address)
        return None

    async def _probe_if_allowed(self) -> str | None:
        if not self._may_probe:
            return None
        if self._transport == "tcp" and self._network.direct:
            return await asyncio.to_thread(why_no_handshake, self.address)
        return await self._probe(proxied=not self._network.direct)

    async def raise_limits(self, lanes: int) -> None:
        self._lanes = max(self._lanes, lanes)
        async with self._resizing:
            wanted = resource_limits(self._service, self._lanes, self._cores)
            if self._limits is None or self._limits == wanted:
                return
            try:
                with docker_errors(f"raise the limits of {self._service.name}"):
                    async with asyncio.timeout(RESIZE_TIMEOUT_S):
                        # The client has no method for this route.
                        path = f"containers/{self._container.id}/update"
                        await self._docker._query_json(path, "POST", data=wanted)
                self._limits = self._limits and wanted
            except OverlaneError as error:
                log.warning("%s", error)

    async def _has_image(self, image: str) -> bool:
        try:
            await self._docker.images.inspect(image)
        except DockerError as error:
            if error.status == 404:
                return False
            raise
        return True

    async def _remove(self, engine: DockerEngine, name: str) -> None:
        removed = False
        try:
            with docker_errors(f"remove the container {name}"):
                async with asyncio.timeout(self._grace_s + REQUEST_TIMEOUT_S):
                    with suppress(DockerError):
                        if self._creating is not None:
                            await (await self._creating).stop(t=math.ceil(self._grace_s))
                    if self._copying is not None:
                        await asyncio.wait([self._copying], timeout=LAST_OUTPUT_S)
                    await remove(self._docker, name)
            removed = True
        except OverlaneError as error:
            log.warning("%s; that will be tried again", error)
        finally:
            if self._copying is not None:
                self._copying.cancel()
                await asyncio.wait([self._copying])
            engine.release_name(name, removed=removed)


async def _copy(stream: Stream, output: Output) -> None:
    try:
        with suppress(aiohttp.ClientError, OSError):  # `exited` reports the loss of the engine
            async with stream:
                while message := await stream.read_out():
                    await output.write(message.data)
    finally:
        output.flush()


def _visible_pid(details: dict[str, Any]) -> int | None:
    """None if /proc hides it or is not the engine's, or if the runtime is a sandbox."""
    pid: int = details["State"]["Pid"]
    with suppress(OSError):
        ours = details["Id"] in Path(f"/proc/{pid}/cgroup").read_text()
        if ours and details["HostConfig"].get("Runtime") in ("runc", "crun"):
            return pid
    return None
