"""Which service owns each `listen` port, and which of those ports would close a loop."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from overlane.lanes.port_map import Ip, PortMap, known_ips
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.policy.selection import why_not_host
from overlane_protocol.address import split_address

MAX_STEPS_NAMED = 5  # of a loop, in a message

Port = tuple[str, int]  # a protocol and a number
Names = Mapping[str, tuple[Ip, ...]]  # what host names have resolved to


def listen_port(service: Service) -> Port:
    return service.protocol, service.listen or 0


def process_port(service: Service) -> Port | None:
    """The fixed port of a process. A container's is in a network of its own."""
    run = service.run
    return (service.protocol, run.port) if run.port and not run.image else None


def owners_of(
    services: Iterable[Service], since_ms: Callable[[Service], float]
) -> dict[Port, Service]:
    """The first claim to each port wins. Of two at the same time, the first name does."""
    owners: dict[Port, Service] = {}
    for service in services:
        if service.listen:
            rival = owners.setdefault(port := listen_port(service), service)
            if rival is not service:
                owners[port] = min(rival, service, key=lambda each: (since_ms(each), each.name))
    return owners


class Server(NamedTuple):
    """Where one node finds a service's server."""

    node: str
    host: str
    port: int
    what: str  # for a message

    def ips(self, names: Names) -> tuple[Ip, ...]:
        return known_ips(self.host) or names.get(self.host, ())


def servers_of(service: Service, view: View, wanted: Callable[[Port], bool]) -> Iterator[Server]:
    """Those whose port is known beforehand, and is wanted."""
    for name, address in (service.run.endpoints or {}).items():
        host, number = split_address(address)
        if wanted((service.protocol, number)):
            yield Server(name, host, number, f"endpoint {address} at {name}")
    if (port := process_port(service)) and wanted(port):
        for node in list(view.present()):  # the caller may pause
            if node.profile and not why_not_host(service, node.name, node.profile):
                yield Server(node.name, "localhost", port[1], f"run.port {port[1]} at {node.name}")


class Step(NamedTuple):
    """A service's server that is in fact a `listen` port."""

    service: Service
    server: Server
    owner: Service  # of that port
    nodes: list[str]  # that offer the port at the server's address

    def __str__(self) -> str:
        whose = "its own" if self.owner is self.service else f"{self.owner.name}'s"
        return f"{self.service.name}'s {self.server.what} is {whose} listen port at {self.nodes[0]}"


class Loop(NamedTuple):
    """Steps that lead back to their start. Without the last, they would not."""

    steps: tuple[Step, ...]  # the last few, if there are many

    def __str__(self) -> str:
        return ", and ".join(map(str, self.steps))


class ServiceGraph:
    """Follows services' servers to the `listen` ports that they are, and on from there."""

    def __init__(
        self, owners: Mapping[Port, Service], ports: PortMap, view: View, names: Names
    ) -> None:
        self._owners = owners
        self._ports = ports
        self._view = view
        self._names = names
        self._visited: set[str] = set()

    def steps_from(self, service: Service) -> Iterator[Step]:
        for server in servers_of(service, self._view, self._owners.__contains__):
            ips = server.ips(self._names)
            if nodes := [n for ip in ips for n in self._ports.listeners_at(server.node, ip)]:
                yield Step(service, server, self._owners[service.protocol, server.port], nodes)

    def search_from(self, start: Service) -> Iterator[Loop | None]:
        """A depth-first search for loops, which passes over what earlier ones have visited.

        It gives None before each step, where the caller may pause.
        """
        if start.name in self._visited:
            return
        self._visited.add(start.name)
        taken: list[Step] = []
        depths, untried = {start.name: 0}, [self.steps_from(start)]
        while untried:
            yield None
            if (step := next(untried[-1], None)) is None:
                untried.pop()
                depths.popitem()
                del taken[-1:]
            elif (name := step.owner.name) in depths:
                first = max(depths[name], len(taken) + 1 - MAX_STEPS_NAMED)
                yield Loop((*taken[first:], step))
            elif name not in self._visited and not process_port(step.service):
                self._visited.add(name)
                taken.append(step)
                depths[name] = len(taken)
                untried.append(self.steps_from(step.owner))
