"""The Docker driver, for `run.image`. It is imported only by an agent that needs it."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from socket import AF_INET
from typing import Any

import aiohttp

from overlane.errors import OverlaneError
from overlane.hosting.drivers.backend import LAST_OUTPUT_S, STOP_GRACE_S, Backend, with_port
from overlane.hosting.drivers.docker_client import (
    Docker,
    DockerContainer,
    DockerError,
    Stream,
    connect,
    docker_errors,
)
from overlane.hosting.drivers.docker_engine import REQUEST_TIMEOUT_S, DockerEngine, remove
from overlane.hosting.drivers.docker_network import (
    ContainerNetwork,
    find_network,
    own_hosts,
    why_no_handshake,
    why_no_source,
)
from overlane.hosting.logs import Log, Output
from overlane.hosting.ports import (
    LOOPBACK,
    LOOPBACKS,
    NOTHING_LISTENS,
    free_port,
    listening_hosts,
    probe,
)
from overlane.model.catalog import Service
from overlane.runtime.sockets import family_of
from overlane_protocol.address import join_address, split_address

__all__ = ["Container", "DockerEngine"]

RESIZE_TIMEOUT_S = 3.0  # short, because a lane is waiting
MIN_CPU = 0.01  # the engine refuses less
MIN_MEMORY_MIB = 6  # the engine refuses less
ON_LOOPBACK = "it listens on the container's loopback, and must use 0.0.0.0"
NO_IPV6 = "it listens on IPv6 only, which its Docker network lacks, and must use 0.0.0.0"

log = logging.getLogger(__name__)


def resource_limits(service: Service, lanes: int, cores: int) -> dict[str, int]:
    """What the instance and its lanes reserve. What `instance` leaves out is not limited."""
    found = {}
    if service.instance.cpu:
        cpu = service.instance.cpu + lanes * service.lane.cpu
        found["NanoCpus"] = round(min(max(cpu, MIN_CPU), cores) * 1e9)
    if service.instance.memory_mib:
        mib = service.instance.memory_mib + lanes * service.lane.memory_mib
        found["Memory"] = found["MemorySwap"] = math.ceil(max(mib, MIN_MEMORY_MIB) * 2**20)
    return found


class Container(Backend):
    """A backend that is a Docker container, limited to what its instance and lanes reserve."""

    _docker: Docker
    _container: DockerContainer

    def __init__(
        self,
        service: Service,
        output: Output,
        room: str | None,
        engine: Callable[[], Awaitable[DockerEngine]],
    ) -> None:
        super().__init__(service, output, room)
        self._get_engine = engine
        self._cleanup = AsyncExitStack()
        self._creating: asyncio.Task[DockerContainer] | None = None
        self._copying: asyncio.Task[None] | None = None
        self._pid: int | None = None  # if its sockets can be seen from here
        self._network = ContainerNetwork()
        self._addresses: list[str] = []  # at which the server may turn out to listen
        self._reached: set[str] = set()
        self._grace_s = STOP_GRACE_S
        self._cores = 1
        self._lanes = 0  # the most that it has had: memory once used cannot be taken back
        self._limits: dict[str, int] | None = None  # once it runs
        self._resizing = asyncio.Lock()

    async def start(self) -> None:
        engine, image = await self._get_engine(), self._run.image or ""
        self.why_slow = "the Docker engine does not answer"
        self._docker = await self._cleanup.enter_async_context(connect())
        with docker_errors(f"start {image}"):
            info = await self._docker.system.info()
            self._cores, self._network = info["NCPU"], await find_network(self._docker, info)
            if not await self._has_image(image):
                self.why_slow = f"{image} is still being pulled"
                await engine.pull(image)
            self.why_slow = "its container is still starting"
            port, limits = free_port(), resource_limits(self._service, self._lanes, self._cores)
            name = engine.reserve_name(self._service.name)
            self._cleanup.push_async_callback(self._remove, engine, name)
            config = self._config(port, limits, engine.labels)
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
            self._addresses = [join_address(LOOPBACK, port)]
        elif hosts := own_hosts(details):
            self._addresses = [join_address(host, self._port) for host in hosts]
        else:
            raise OverlaneError(await self.exited())
        self._limits = limits
        await self.raise_limits(self._lanes)

    async def stop(self, grace_s: float) -> None:
        self._limits, self._grace_s = None, grace_s
        await self._cleanup.aclose()

    async def execute(self, command: Sequence[str]) -> tuple[int, str]:
        output = Output(Log())
        with docker_errors("run a command in the container"):
            execution = await self._container.exec(with_port(command, self._port))
            await _copy(execution.start(), output)
            while (state := await execution.inspect())["Running"]:
                await asyncio.sleep(0.02)
        return state["ExitCode"], output.last_line

    async def exited(self) -> str:
        with docker_errors("watch the container"):
            status = (await self._container.wait())["StatusCode"]
        with suppress(OverlaneError), docker_errors("inspect the container"):
            if (await self._container.show())["State"]["OOMKilled"]:
                return "it ran out of memory; `instance.memory_mib` sets its limit"
        return f"it exited with status {status}"

    def addresses(self) -> list[str]:
        return self._addresses

    async def why_not_listening(self) -> str | None:
        """Reads the container's socket tables if it can, as a probe upsets some servers."""
        protocol, address = self._service.protocol, self.address
        nothing = f"{NOTHING_LISTENS} {protocol} port {self._port} in the container"
        if fault := why_no_source(address):
            return fault
        if self._pid is None:
            if not (fault := await self._probe()):
                return None
            if self._network.direct:
                return f"{fault}; in the container, it must use 0.0.0.0"
            return f"{nothing}, or the agent is not on the network of the engine's host"
        listed = await asyncio.to_thread(listening_hosts, protocol, self._port, self._pid)
        families = {family_of(host) for host in listed.difference(LOOPBACKS)}
        if not families:
            return ON_LOOPBACK if listed else nothing
        if self._network.ipv6 and family_of(split_address(address)[0]) not in families:
            return f"{NOTHING_LISTENS} {address}"
        # The tables do not say whether :: takes IPv4 too, nor whether a firewall is in the way.
        if protocol == "tcp" and self._network.direct and address not in self._reached:
            if fault := await self._probe():
                return fault if AF_INET in families or self._network.ipv6 else NO_IPV6
            self._reached.add(address)
        return None

    async def _probe(self) -> str | None:
        if not self._may_probe:
            return None
        if self._service.protocol == "tcp" and self._network.direct:
            return await asyncio.to_thread(why_no_handshake, self.address)
        protocol, proxied = self._service.protocol, not self._network.direct
        return await probe(protocol, self.address, proxied=proxied, within_s=self._check_within_s)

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

    def _config(self, port: int, limits: dict[str, int], labels: dict[str, str]) -> dict[str, Any]:
        run, network = self._run, self._network
        protocols = {self._service.protocol, *(["tcp"] if run.health and run.health.http else [])}
        inside = [f"{self._port}/{protocol}" for protocol in protocols]
        outside = [{"HostIp": LOOPBACK, "HostPort": str(port)}]
        return {
            "Image": run.image,
            "Cmd": with_port(run.command, self._port) if run.command else None,
            "Env": [f"{k}={v}" for k, v in self._environment().items()],
            "WorkingDir": str(run.workdir or ""),
            "User": run.user or "",
            "Labels": labels | {"overlane.service": self._service.name},
            "ExposedPorts": {name: {} for name in inside},
            "HostConfig": {
                "NetworkMode": network.name or "default",
                "PortBindings": dict.fromkeys(inside, outside) if network.publishes else {},
                "Sysctls": network.sysctls(self._service.protocol),
                "LogConfig": {"Type": "json-file", "Config": {"max-size": "1m"}},
                "SecurityOpt": ["no-new-privileges"],
                **limits,
            },
        }

    async def _remove(self, engine: DockerEngine, name: str) -> None:
        removed = False
        try:
            with docker_errors(f"remove the container {name}"):
                async with asyncio.timeout(REQUEST_TIMEOUT_S):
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
