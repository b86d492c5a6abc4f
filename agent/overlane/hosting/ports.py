"""Choosing a port for a backend, and finding out whether anything listens on one."""

import asyncio
import errno
import ipaddress
import math
import random
import socket
import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import psutil

from overlane.errors import OverlaneError
from overlane.runtime.sockets import family_of, plain_host
from overlane_protocol.address import split_address
from overlane_protocol.proxy_header import proxy_header

LOOPBACK = "127.0.0.1"
LOOPBACKS = (LOOPBACK, "::1")
NOTHING_LISTENS = "nothing listens on"
# Below the range from which kernels hand out ports, so that none is taken while a backend starts.
BACKEND_PORTS = range(20_000, 30_000)
REFUSAL_WAIT_S = 0.3  # silence for this long counts as a listener, so it delays every such probe
MAX_SEARCHED_PROCESSES = 32  # the tables are read for each, and workers share their sockets
_LISTENING = {"tcp": "0A", "udp": "07"}  # the states in the tables; for UDP, not connected
_KINDS = {"tcp": socket.SOCK_STREAM, "udp": socket.SOCK_DGRAM}


class Listener(NamedTuple):
    """A socket that takes connections, or datagrams from anywhere."""

    transport: str
    host: str
    port: int


def claim_port(port: int, transports: Iterable[str], claims: ExitStack) -> bool:
    """Keeps a port from every other start on the machine, by any agent, until `claims` closes.

    A port looks free until its server listens, and each of two would pass the other's check.
    """
    if not psutil.LINUX:  # others have no abstract socket names, which vanish with their holder
        return True
    with ExitStack() as taken:
        for transport in transports:
            sock = taken.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
            try:
                sock.bind(f"\0overlane/{transport}/{port}")
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    return False
        claims.push(taken.pop_all())
    return True


def claim_free_port(claims: ExitStack) -> int:
    for port in random.sample(BACKEND_PORTS, 100):
        with ExitStack() as taken:
            # The claim comes first, as the trial would disturb an earlier claimant.
            if claim_port(port, _KINDS, taken) and is_unused(port):
                claims.push(taken.pop_all())
                return port
    raise OverlaneError(f"no port from {BACKEND_PORTS[0]} to {BACKEND_PORTS[-1]} is free")


def is_unused(port: int) -> bool:
    """Whether any server could bind it: also one on all addresses, or one without SO_REUSEADDR.

    The latter is refused for as long as a connection of the port's last server is in TIME_WAIT.
    """
    for family, kind in product((socket.AF_INET, socket.AF_INET6), _KINDS.values()):
        try:
            with socket.socket(family, kind) as sock:
                sock.bind(("", port))
        except OSError as error:
            if family == socket.AF_INET or error.errno == errno.EADDRINUSE:  # IPv6 may be missing
                return False
    return True


def listening_hosts(transport: str, port: int, pid: int | str = "self") -> set[str]:
    """The addresses with a listener on the port, in a process's network. Empty without /proc."""
    suffix = f":{port:04X}"
    sockets = (line.split(maxsplit=2)[1] for line in _table(transport, pid) if suffix in line)
    return {_host(local.partition(":")[0]) for local in sockets if local.endswith(suffix)}


def read_listeners(pid: int) -> set[Listener]:
    """All that are in a process's network."""
    return {x for transport in _KINDS for x in listeners_in(transport, _table(transport, pid))}


def listeners_in(transport: str, table: Iterable[str]) -> set[Listener]:
    """From the lines of a table in /proc/net. Any other line is passed over."""
    found = set()
    for line in table:
        with suppress(ValueError):
            _, local, _, state, _ = line.split(maxsplit=4)
            host, port = local.split(":")
            if state == _LISTENING[transport]:
                found.add(Listener(transport, _host(host), int(port, 16)))
    return found


def listeners_of(processes: list[psutil.Process]) -> set[Listener]:
    """Those that the processes have open. It blocks."""
    found: set[Listener] = set()
    for process in processes[:MAX_SEARCHED_PROCESSES]:
        with suppress(psutil.Error, OSError):
            for each in process.net_connections():
                transport = "udp" if each.type == socket.SOCK_DGRAM else "tcp"
                if each.laddr and not each.raddr:
                    found.add(Listener(transport, plain_host(each.laddr.ip), each.laddr.port))
    return found


def _table(transport: str, pid: int | str) -> Iterator[str]:
    for name in (transport, f"{transport}6"):
        with suppress(OSError), Path(f"/proc/{pid}/net/{name}").open() as lines:
            next(lines, None)
            for line in lines:
                if transport == "tcp" and line.split(maxsplit=4)[3] != _LISTENING["tcp"]:
                    break  # listeners come first, and connections can be very many
                yield line


async def is_listed(transport: str, address: str) -> bool | None:
    """Whether the kernel's tables have a listener there, or None if they cannot tell.

    Unlike a probe, this is not noticed by the server.
    """
    host, port = split_address(address)
    return await asyncio.to_thread(_is_listed, transport, host, port) if host in LOOPBACKS else None


def _is_listed(transport: str, host: str, port: int) -> bool | None:
    """The kernel may walk every connection of the machine, which is too slow for the event loop."""
    if not _proc_net_is_reliable():
        return None
    hosts = listening_hosts(transport, port)
    if host != LOOPBACK:
        return bool(hosts & {host, "::"})
    return bool(hosts & {host, "0.0.0.0"}) or ("::" in hosts and _binds_ipv4_too(transport, port))


async def probe(
    transport: str,
    address: str,
    *,
    proxied: bool = False,
    proxy_protocol: bool = False,
    within_s: float = math.inf,
) -> str | None:
    """A proxy accepts whatever is behind it, and UDP accepts nothing: both can only refuse.

    The wait for a refusal takes at most half of `within_s`, the time that the whole check has.
    """
    loop = asyncio.get_running_loop()
    host, port = split_address(address)
    try:
        with closing(socket.socket(family_of(host), _KINDS[transport])) as sock:
            sock.setblocking(False)
            await loop.sock_connect(sock, (host, port))
            if transport == "udp":
                sock.send(b"")
            elif proxy_protocol:
                sock.send(proxy_header(sock.getsockname()[:2], (host, port)))
            if transport == "udp" or proxied:
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(REFUSAL_WAIT_S, within_s / 2)):
                        if not await loop.sock_recv(sock, 1) and transport == "tcp":
                            raise ConnectionResetError
    except ConnectionError:
        return f"{NOTHING_LISTENS} {address}"
    except OSError as error:
        return f"cannot reach {address}: {error.strerror}"
    return None


@cache
def _proc_net_is_reliable() -> bool:
    """Whether a new listener is found despite an older connection. Sandboxes imitate /proc."""
    with (
        suppress(OSError),
        socket.create_server((LOOPBACK, 0)) as older,
        socket.create_connection(older.getsockname(), timeout=1),
        socket.create_server((LOOPBACK, 0)) as newer,
    ):
        return LOOPBACK in listening_hosts("tcp", newer.getsockname()[1])
    return False


def _binds_ipv4_too(transport: str, port: int) -> bool:
    """The tables do not say whether a listener on :: is for IPv6 only."""
    with suppress(OSError), socket.socket(type=_KINDS[transport]) as sock:
        sock.bind((LOOPBACK, port))
        return False
    return True


def _host(digits: str) -> str:
    """The kernel prints an address as 32-bit words in the machine's byte order."""
    words = [int(digits[i : i + 8], 16) for i in range(0, len(digits), 8)]
    address = ipaddress.ip_address(struct.pack(f"={len(words)}I", *words))
    return str(getattr(address, "ipv4_mapped", None) or address)
