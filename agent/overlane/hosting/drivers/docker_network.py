"""How the agent reaches its containers: at their own addresses, or else by a published port.

A published port is served by a proxy, which accepts before the server has, and turns a reset into
an end of file. Yet every engine hands out the same private addresses, so a container's own is used
only once the agent is known to be on that engine's bridge.
"""

import socket
import sys
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import psutil

from overlane.hosting.drivers.docker_client import Docker, DockerError
from overlane.hosting.ports import NOTHING_LISTENS
from overlane.runtime.sockets import family_of, host_toward, reset_on_close
from overlane_protocol.address import split_address

HANDSHAKE_TIMEOUT_S = 1.5  # allows one lost SYN, and is within a health check's default time


class ContainerNetwork(NamedTuple):
    """The Docker network that the agent's containers join, and how the agent reaches them there."""

    name: str | None = None  # None for the engine's default
    direct: bool = False
    ipv6: bool = False

    @property
    def publishes(self) -> bool:
        """An agent in a container cannot tell which of the host's ports are free."""
        return self.name is None

    def sysctls(self, transports: Container[str]) -> dict[str, str]:
        """Linux refuses only one datagram a second, and a probe takes silence for a listener."""
        if "udp" not in transports or not self.direct:
            return {}
        limits = ["net.ipv4.icmp_ratelimit", *["net.ipv6.icmp.ratelimit"] * self.ipv6]
        return dict.fromkeys(limits, "0")


async def find_network(docker: Docker, info: Mapping[str, Any]) -> ContainerNetwork:
    """`info` is the engine's account of itself."""
    interfaces = psutil.net_if_addrs()
    rootless = "name=rootless" in (info.get("SecurityOptions") or ())
    if info.get("Name") == socket.gethostname() and not rootless:
        bridge = await _inspect(docker, "networks/bridge")
        if (bridge.get("Options") or {}).get("com.docker.network.bridge.name") in interfaces:
            return ContainerNetwork(direct=True, ipv6=bridge["EnableIPv6"])
    own = {each.address for addresses in interfaces.values() for each in addresses}
    for container in await docker.containers.list():
        for name, endpoint in sorted(container["NetworkSettings"]["Networks"].items()):
            if {endpoint["IPAddress"], endpoint["MacAddress"]} <= own:
                config = (await _inspect(docker, f"containers/{container.id}/json")).get("Config")
                network = await _inspect(docker, f"networks/{endpoint['NetworkID']}")
                is_ours = config and config["Hostname"] == socket.gethostname()
                if is_ours and network.get("Driver") == "bridge":
                    return ContainerNetwork(name, direct=True, ipv6=network["EnableIPv6"])
    return ContainerNetwork()


async def _inspect(docker: Docker, path: str) -> dict[str, Any]:
    """Empty if there is no such thing, or if a filter before the engine's socket forbids asking."""
    try:
        return dict(await docker._query_json(path))
    except DockerError as error:
        if error.status in (403, 404):
            return {}
        raise


def own_hosts(details: dict[str, Any]) -> list[str]:
    """A running container's addresses, IPv4 first. One that has already exited has none."""
    endpoints = details["NetworkSettings"]["Networks"].values()
    hosts = (each.get(key) for key in ("IPAddress", "GlobalIPv6Address") for each in endpoints)
    return [host for host in hosts if host]


def why_no_source(address: str) -> str | None:
    """A bridge's IPv6 address is tentative at first, and a socket made then would get no answer."""
    source = host_toward(address) or ""
    return "the bridge's IPv6 address is not ready" if source.startswith("fe80:") else None


def why_no_handshake(address: str) -> str | None:
    """Resets in place of the handshake's last ACK, so the server has nothing to accept. Blocks."""
    host, port = split_address(address)
    try:
        with socket.socket(family_of(host)) as sock:
            if sys.platform == "linux":
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 0)
            reset_on_close(sock, True)
            sock.settimeout(HANDSHAKE_TIMEOUT_S)
            sock.connect((host, port))
    except ConnectionError:
        return f"{NOTHING_LISTENS} {address}"
    except OSError as error:
        return f"cannot reach {address}: {error.strerror or error}"
    return None
