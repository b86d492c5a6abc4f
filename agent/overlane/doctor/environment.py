"""Checks of what an agent needs around it, before or after its start: seeds, ports, drivers."""

import asyncio
import errno
import os
import socket
from collections.abc import Mapping, Sequence, Set
from contextlib import ExitStack, suppress
from typing import Literal

from overlane.config import Config
from overlane.doctor.finding import Check, Finding, Level, join_names
from overlane.errors import OverlaneError
from overlane.hosting.secret_files import AGENTS_OWN, NOT_A_FILE, SecretFiles
from overlane.runtime.names import resolve
from overlane.runtime.sockets import (
    bind,
    bind_both,
    connect,
    host_toward,
    is_own_host,
    outgoing_socket,
)
from overlane_protocol.address import is_wildcard, join_address, split_address

# Short, as someone is waiting for the report.
NETWORK_TIMEOUT_S = 3.0
DOCKER_TIMEOUT_S = 5.0
LOW_PORT_ADVICE = "Use a port from 1024 up, or give the agent CAP_NET_BIND_SERVICE."

SeedState = Literal["self", "member", "listens", "silent", "unresolved"]


async def check_seeds(seeds: Sequence[str], own: str, peers: Set[str] | None) -> list[Finding]:
    """`own` is the bound address, and `peers` the others' addresses: None before the start."""
    check = Check("seeds")
    found = await asyncio.gather(*(_probe_seed(seed, own, peers or set()) for seed in seeds))
    states = {seed: state for seed, state in zip(seeds, found, strict=True) if state != "self"}
    # Before the start, seeds may well be silent, as they may start later.
    isolated = set(states.values()) == {"unresolved"} if peers is None else not peers
    level: Level = "failure" if isolated else "warning"
    for seed, state in states.items():
        if state == "unresolved":
            advice = "Correct it in `join`, or add the name to DNS. The agent keeps trying."
            check.add(level, f"The seed {seed} does not resolve.", advice)
        elif state == "silent":
            advice = "Start its agent, check that this is its `bind` port, and open the port."
            check.add(level, f"The seed {seed} does not answer.", advice)
        elif state == "listens" and isolated:
            check.add(
                level,
                f"The seed {seed} takes TCP connections, but this node has not joined it.",
                "Give both the same cluster key, and check that it is the seed's `bind` port.",
            )
    return check.or_ok("Every seed answers." if states else "No other node is a seed.")


async def _probe_seed(seed: str, own: str, peers: Set[str]) -> SeedState:
    try:
        addresses = await asyncio.wait_for(resolve(seed), NETWORK_TIMEOUT_S)
    except OSError:  # a time-out too
        return "unresolved"
    others = [address for address in addresses if not _is_own(address, own)]
    if not others:
        return "self"
    if peers & set(others):
        return "member"
    host = split_address(own)[0]
    source_host = host if is_own_host(host) else ""  # the check of ports names a foreign one
    accepted = await asyncio.gather(*(_accepts_tcp(address, source_host) for address in others))
    return "listens" if any(accepted) else "silent"


def _is_own(address: str, own: str) -> bool:
    (host, port), (own_host, own_port) = split_address(address), split_address(own)
    everywhere = is_wildcard(own_host)
    return port == own_port and (host == own_host or (everywhere and host_toward(address) == host))


async def _accepts_tcp(address: str, source_host: str) -> bool:
    with suppress(OSError), outgoing_socket(address, source_host) as sock:
        await asyncio.wait_for(connect(sock, address), NETWORK_TIMEOUT_S)
        return True
    return False


def check_open_ports(
    addresses: Mapping[str, str], problems: Mapping[str, str], neighbours: Sequence[str]
) -> list[Finding]:
    """`problems` are by service. `neighbours` offer `listen` ports on this node's address."""
    check = Check("ports")
    for service, problem in sorted(problems.items()):
        if os.strerror(errno.EACCES) in problem:
            check.add("failure", f"{service}: {problem}", LOW_PORT_ADVICE)
        elif neighbours:
            shared = f"This node shares its address with {join_names(neighbours)}"
            advice = f"{shared}; give each its own `listen_host`."
            check.add("warning", f"{service}: {problem}", advice)
        else:
            advice = "Free the port, or change the service's `listen`. The agent keeps trying."
            check.add("failure", f"{service}: {problem}", advice)
    return check.or_ok(f"Listening: {_format_addresses(addresses)}.")


def check_free_ports(config: Config) -> list[Finding]:
    check = Check("ports")
    wanted = {"bind": config.bind, "api": config.api} | ({"dns": config.dns} if config.dns else {})
    if config.listen_host:
        wanted["listen_host"] = join_address(str(config.listen_host), 0)
    with ExitStack() as sockets:  # all at once, in case two of them are the same
        for key, address in wanted.items():
            try:
                bound = [bind(address, socket.SOCK_STREAM)] if key == "api" else bind_both(address)
                for sock in bound:
                    sockets.enter_context(sock)
            except OverlaneError as error:
                advice = f"Change `{key}` to a free port on this machine, or stop what holds it."
                denied = os.strerror(errno.EACCES) in str(error)
                check.add("failure", f"{key}: {error}", LOW_PORT_ADVICE if denied else advice)
    return check.or_ok(f"Free: {_format_addresses(wanted)}.")


def _format_addresses(addresses: Mapping[str, str]) -> str:
    return ", ".join(f"{key} {address}" for key, address in addresses.items())


async def check_secrets_dir(config: Config) -> list[Finding]:
    check, folder, files = Check("secrets"), config.secrets_dir, SecretFiles(config)
    if folder is None:
        return []
    if not await asyncio.to_thread(os.access, f"{folder}/.", os.R_OK | os.X_OK):
        advice = "Create it, let the agent's user read it, or change `secrets_dir`."
        check.add("warning", f"{folder} is no folder that the agent can read.", advice)
    faults = await asyncio.to_thread(files.inspect)
    for name, fault in faults.items():
        if fault not in ("", AGENTS_OWN, NOT_A_FILE):  # those may well share the folder
            advice = "Until it is mended, this node starts no service that names it."
            check.add("warning", f"The secret {name} cannot be used: {fault}.", advice)
    usable = [name for name, fault in faults.items() if not fault]
    return check.or_ok(f"Secrets in {folder}: {join_names(usable) or 'none'}.")


async def check_drivers(drivers: Sequence[str]) -> list[Finding]:
    check = Check("drivers")
    if "docker" not in drivers:
        return check.or_ok(f"This node runs {'processes and ' if drivers else ''}endpoints.")
    try:
        version, direct = await _ask_engine()
    except OverlaneError as error:
        check.add(
            "failure",
            f"The docker driver is allowed, but {error}.",
            "Start the engine and let the agent's user reach its socket, set DOCKER_HOST, or "
            "take docker out of `drivers`.",
        )
        return check.findings
    if direct:
        check.add("ok", f"Docker Engine {version} answers.")
    else:
        check.add(
            "warning",
            f"Docker Engine {version} answers, but its containers can be reached only by ports "
            "published on its host's loopback, where a reset arrives as an end of file.",
            "Run the agent on the host of an engine that is not rootless, or in one of the "
            "engine's containers. An engine on another machine cannot serve lanes.",
        )
    return check.findings


async def _ask_engine() -> tuple[str, bool]:
    """Its version, and whether its containers can be reached at their own addresses."""
    # Most agents never load aiodocker.
    from overlane.hosting.drivers import docker_client
    from overlane.hosting.drivers.docker_network import find_network

    docker = docker_client.connect()
    try:
        with docker_client.docker_errors("ask for the engine's version"):
            async with asyncio.timeout(DOCKER_TIMEOUT_S):
                info = await docker.system.info()
                return info["ServerVersion"], (await find_network(docker, info)).direct
    except OverlaneError as error:
        raise OverlaneError(f"the agent {error}") from None
    finally:
        await docker.close()
