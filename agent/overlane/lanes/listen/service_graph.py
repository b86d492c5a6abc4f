"""Which `listen` ports would close a loop, going by the addresses in the catalog."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from overlane.lanes.listen.claims import Port, ports_at
from overlane.lanes.listen.port_map import Ip, PortMap, known_ips
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.policy.selection import why_not_host
from overlane_protocol.address import split_address

MAX_STEPS_NAMED = 5  # of a loop, in a message

Names = Mapping[str, tuple[Ip, ...]]  # what host names have resolved to


def process_ports(service: Service) -> list[Port]:
    """The fixed ports of a process. A container's are in a network of its own."""
    return ports_at(service, None if service.run.image else service.run.port)


class Server(NamedTuple):
    """Where one node finds a service's server."""

    node: str
    host: str
    port: Port
    what: str  # for a message

    def ips(self, names: Names) -> tuple[Ip, ...]:
        return known_ips(self.host) or names.get(self.host, ())


def servers_of(service: Service, view: View, wanted: Callable[[Port], bool]) -> Iterator[Server]:
    """Those whose port is known beforehand, and is wanted."""
    for name, address in (service.run.endpoints or {}).items():
        host, number = split_address(address)
        for port in filter(wanted, ports_at(service, number)):
            yield Server(name, host, port, f"endpoint {address} at {name}")
    for port in filter(wanted, process_ports(service)):
        for node in list(view.present()):  # the caller may pause
            if node.profile and not why_not_host(service, node.name, node.profile):
                yield Server(node.name, "localhost", port, f"run.port {port[1]} at {node.name}")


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
                yield Step(service, server, self._owners[server.port], nodes)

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
            elif name not in self._visited and not process_ports(step.service):
                self._visited.add(name)
                taken.append(step)
                depths[name] = len(taken)
                untried.append(self.steps_from(step.owner))
