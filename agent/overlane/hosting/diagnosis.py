"""The likely cause of a failed start and its remedy, from a server's sockets and last output."""

import asyncio
import re
from collections.abc import Callable, Collection, Iterable, Mapping

import psutil

from overlane.hosting.ports import LOOPBACKS, Listener, listeners_of
from overlane.model.catalog import Service
from overlane_protocol.address import split_address

MAX_NAMED_PORTS = 3  # the cause is cut at a few hundred characters
GIVE_PORT = "make it listen on {port}, which is also in $PORT"
_FOREGROUND_OPTIONS = {
    "nginx": "with -g 'daemon off;'",
    "redis-server": "with --daemonize no",
    "haproxy": "with -db",
    "dnsmasq": "with --keep-in-foreground",
}
_IN_USE = re.compile(r"\b(?:address|port)\b.{0,40}\bin use|EADDRINUSE|AddrInUse", re.IGNORECASE)
# After a host, after the word "port", or in a pair as Python prints it. A time has none of these.
_PORT = re.compile(
    r"(?:(?:\.\d+|[\]*:\s]|localhost):|\bport\W{0,3}|['\"], )(\d{1,5})\b(?![.:]\d)", re.IGNORECASE
)


def in_background(programs: Collection[str]) -> str:
    """For a command that has ended well, and has left these running."""
    usual = "without its option to daemonize, and without `&`"
    how = next((_FOREGROUND_OPTIONS[x] for x in programs if x in _FOREGROUND_OPTIONS), usual)
    return (
        f"it went into the background, so the agent stopped what it left ({min(programs)}): "
        f"run it in the foreground, {how}"
    )


def listens_elsewhere(
    service: Service,
    port: int,
    found: Collection[Listener],
    why_held: Callable[[int], str | None] = lambda port: None,
) -> str | None:
    """For a server that is not healthy, and has these sockets. None if `port` is among them."""
    wanted = service.transports[0]
    here = [x for x in found if x.port == port]
    if hosts := {x.host for x in here if x.transport == wanted}:
        if service.run.image or hosts & {*LOOPBACKS, "0.0.0.0", "::"}:
            return None
        return f"it listens on {min(hosts)} only: make it listen on 127.0.0.1 or on all addresses"
    if here:
        other = here[0].transport
        return f"it listens on that port by {other.upper()} only: set `protocol: {other}`"
    if not found:
        return None
    transport = wanted if any(x.transport == wanted for x in found) else min(found).transport
    ports = sorted({x.port for x in found if x.transport == transport})[:MAX_NAMED_PORTS]
    keys = f"`run.port: {ports[0]}`" + f" and `protocol: {transport}`" * (transport != wanted)
    named = f"{transport.upper()} port{'s' * (len(ports) > 1)} {', '.join(map(str, ports))}"
    if held := why_held(ports[0]):  # it has bound another address, and `run.port` would be refused
        return f"it listens on {named} instead, and {held}: {GIVE_PORT}"
    return f"it listens on {named} instead: set {keys}, or {GIVE_PORT}"


def bound_in_part(port: int, found: Collection[Listener], output: str) -> bool:
    """Whether a server has the port by one transport only, and says that a port is in use."""
    return len({x.transport for x in found if x.port == port}) == 1 and bool(_IN_USE.search(output))


class AgentPorts:
    """Says which ports the agent itself holds, and for what."""

    def __init__(
        self, addresses: Mapping[str, str], listening_at: Callable[[int], Iterable[Service]]
    ) -> None:
        """`addresses` are by config key, and `listening_at` finds services by their `listen`."""
        self._keys = {split_address(address)[1]: key for key, address in addresses.items()}
        self._listening_at = listening_at

    async def why_taken(self, port: int) -> str:
        """For a `run.port` at which something already listens."""
        remedy = f"change `run.port`, or leave it out and {GIVE_PORT}"
        return f"{self._in_use(port, await self._held())}: {remedy}"

    async def why_elsewhere(
        self, service: Service, given: int, found: Collection[Listener]
    ) -> str | None:
        """As `listens_elsewhere`, for a process, which shares the node's ports with the agent."""
        held = await self._held()
        return listens_elsewhere(
            service, given, found, lambda port: self._in_use(port, held) if port in held else None
        )

    async def why_not_bound(self, service: Service, given: int, output: str) -> str | None:
        """For a process that failed, if it seems to have wanted a port that is in use."""
        run, lines = service.run, output.splitlines()
        words = " ".join([*(run.command or ()), *(run.env or {}).values()])
        complaints = [line for line in lines if _IN_USE.search(line)]
        takes_port = run.port or "{port}" in words or "PORT" in words
        if not complaints and (lines or takes_port or not service.listen):  # it may log to a file
            return None
        held = await self._held()
        if named := _ports_in(complaints):
            port = next((port for port in named if port in held), named[0])
            remedy = "stop that, or change `run.port`" if port == run.port else GIVE_PORT
            drawn = port == given and not run.port  # and taken meanwhile, so the next try will do
            return self._in_use(port, held) + f": {remedy}" * (not drawn)
        guesses = [*_ports_in(lines), *map(int, re.findall(r"\b\d{2,5}\b", words)), service.listen]
        if likely := next((port for port in guesses if port in held), None):
            return f"it may want a port of its own, and {self._in_use(likely, held)}: {GIVE_PORT}"
        if not complaints:
            return None
        own = ", ".join(f"{port} as `{key}`" for port, key in self._keys.items())
        return f"a port that it wants is in use (the agent itself holds {own}): {GIVE_PORT}"

    async def _held(self) -> set[int]:
        return {x.port for x in await asyncio.to_thread(listeners_of, [psutil.Process()])}

    def _in_use(self, port: int, held: Collection[int]) -> str:
        if port not in held:
            return f"port {port} is in use by another program"
        use = "for a lane"
        if key := self._keys.get(port):
            use = f"as its `{key}` port"
        elif service := next(iter(self._listening_at(port)), None):
            use = f"as the `listen` port of {service.name}"
        return f"port {port} is in use, as the agent itself holds it {use}"


def _ports_in(lines: list[str]) -> list[int]:
    """The latest first."""
    return [int(port) for line in reversed(lines) for port in _PORT.findall(line)]
