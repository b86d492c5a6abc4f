"""What the engine is asked for when it creates a service's container."""

import math
from typing import Any

from overlane.hosting.drivers.backend import with_port
from overlane.hosting.drivers.docker_network import ContainerNetwork
from overlane.hosting.ports import LOOPBACK
from overlane.model.catalog import Service

MIN_CPU = 0.01  # the engine refuses less
MIN_MEMORY_MIB = 6  # the engine refuses less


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


def container_config(
    service: Service,
    network: ContainerNetwork,
    host_port: int,
    env: dict[str, str],
    limits: dict[str, int],
    labels: dict[str, str],
) -> dict[str, Any]:
    run, port = service.run, service.run.port or 0
    transports = {*service.transports, *(["tcp"] if run.health and run.health.http else [])}
    inside = [f"{port}/{transport}" for transport in sorted(transports)]
    outside = [{"HostIp": LOOPBACK, "HostPort": str(host_port)}]
    return {
        "Image": run.image,
        "Cmd": with_port(run.command, port) if run.command else None,
        "Env": [f"{k}={v}" for k, v in env.items()],
        "WorkingDir": str(run.workdir or ""),
        "User": run.user or "",
        "Labels": labels | {"overlane.service": service.name},
        "ExposedPorts": {name: {} for name in inside},
        "StopTimeout": math.ceil(run.stop_within_s),  # for an agent that finds it after a crash
        "HostConfig": {
            "NetworkMode": network.name or "default",
            "PortBindings": dict.fromkeys(inside, outside) if network.publishes else {},
            "Sysctls": network.sysctls(service.transports),
            "LogConfig": {"Type": "json-file", "Config": {"max-size": "1m"}},
            "SecurityOpt": ["no-new-privileges"],
            **limits,
        },
    }
