"""The process driver, for `run.command`."""

import asyncio
import secrets
import signal
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import psutil

from overlane.errors import OverlaneError
from overlane.hosting.diagnosis import AgentPorts, bound_in_part, in_background
from overlane.hosting.drivers.backend import Backend, Launch, with_port
from overlane.hosting.drivers.process_group import ProcessGroup, run_once
from overlane.hosting.drivers.process_registry import ProcessRegistry
from overlane.hosting.drivers.process_tree import ProcessTree, marking, may_be_detaching
from overlane.hosting.output import Output
from overlane.hosting.ports import (
    LOOPBACKS,
    NOTHING_LISTENS,
    claim_free_port,
    claim_port,
    is_listed,
    listeners_of,
    probe,
)
from overlane.model.run import ID_VARIABLE
from overlane_protocol.address import join_address


class Process(Backend):
    """A backend that is a child process of the agent, with all that it starts in turn."""

    def __init__(self, launch: Launch, registry: ProcessRegistry, agent_ports: AgentPorts) -> None:
        super().__init__(launch)
        self._registry = registry
        self._agent_ports = agent_ports
        self._id = secrets.token_hex(16)
        self._group: ProcessGroup | None = None
        self._claims = ExitStack()  # on its port, until it listens there

    async def start(self) -> None:
        self.why_slow = "the server that the agent's last run left is still stopping"
        await self._registry.leftovers_stopped(self._service.name)
        self.why_slow = "it is still starting"
        await self._read_secrets()
        await self._choose_addresses()
        await self._registry.record(self._id, self._service)
        command = with_port(self._run.command or (), self._port)
        with marking(self._id):
            self._group = ProcessGroup(command, self._run, self._environment(), self._output)
        await self._registry.record(self._id, self._service, self._group.pid)

    async def confirm_start(self) -> None:
        await super().confirm_start()
        self._claims.close()

    async def stop(self, grace_s: float) -> None:
        with self._claims:
            if self._group is not None:
                try:
                    await self._tree().stop(grace_s)
                finally:
                    await self._group.close()
        await self._registry.remove(self._id)

    async def why_not_listening(self) -> str | None:
        listed = await is_listed(self._transport, self.address)
        if listed is None and self._may_probe:
            return await self._probe()
        return f"{NOTHING_LISTENS} {self.address}" if listed is False else None

    async def exited(self) -> str:
        assert self._group is not None
        status = await self._group.wait()
        if status < 0:
            return f"it was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"it exited with status {status}"

    async def diagnose(self) -> str | None:
        if self._group is None or (self._confirmed and self._group.status != 0):
            return None
        members = await self._tree().members()
        if self._group.status == 0 and (programs := _names(members)):
            return in_background(programs)
        if self._confirmed:
            return None
        if self._group.status is None:
            found = await asyncio.to_thread(listeners_of, members)
            output = self._output.recent
            if (found or not output) and not bound_in_part(self._port, found, output):
                return await self._agent_ports.why_elsewhere(self._service, self._port, found)
        else:
            await self._group.last_output()
        why = await self._agent_ports.why_not_bound(self._service, self._port, self._output.recent)
        return why or self._why_ended_early(self._group.status)

    async def _execute(self, command: Sequence[str], output: Output) -> int:
        env = self._environment()
        return await run_once(with_port(command, self._port), self._run, env, output)

    async def _is_unsettled(self) -> bool:
        assert self._group is not None
        if self._group.status is not None:
            raise OverlaneError(await self.exited())
        if self._service.protocol == "both" and await is_listed("udp", self.address) is False:
            return True
        return may_be_detaching(self._group.pid)

    async def _choose_addresses(self) -> None:
        transports = self._service.transports
        if not self._port:
            self._port = claim_free_port(self._claims)
        elif not claim_port(self._port, transports, self._claims):
            raise OverlaneError(f"port {self._port} is in use by another server that is starting")
        self.addresses = ipv4, ipv6 = [join_address(host, self._port) for host in LOOPBACKS]
        for transport in transports:
            if self._run.port and await self._is_taken(transport, ipv4):
                raise OverlaneError(await self._agent_ports.why_taken(self._port))
            if await self._is_taken(transport, ipv6):
                self.addresses = [ipv4]  # the other is another program's

    async def _is_taken(self, transport: str, address: str) -> bool:
        if (listed := await is_listed(transport, address)) is not None:
            return listed
        return await probe(transport, address, within_s=self._check_within_s) is None

    def _tree(self) -> ProcessTree:
        assert self._group is not None
        return ProcessTree(self._registry.table, self._id, self._group.pid)

    def _environment(self) -> dict[str, str]:
        return super()._environment() | {ID_VARIABLE: self._id}


def _names(processes: list[psutil.Process]) -> set[str]:
    names = set()
    for process in processes:
        with suppress(psutil.Error):
            names.add(process.name().partition(":")[0].partition(" ")[0])  # without its title
    return names
