"""Carrying out one action: by the operator's hook and a catalog write, or by a call to a node."""

import asyncio
import json
import os
import signal
import tempfile
import time
from contextlib import suppress
from typing import cast
from weakref import WeakValueDictionary

import aiohttp

from overlane.config import HookConfig
from overlane.errors import OverlaneError, RefusedError
from overlane.hosting.instances import Instances
from overlane.lanes.ingress import Ingress
from overlane.lanes.mover import LaneMover
from overlane.lanes.placement import PlacementRequest
from overlane.mesh.view import View
from overlane.model.catalog import STANDBY, Lease
from overlane.planner.actions import COSTS_MONEY, Action, entries, entry_of, outcome_of
from overlane.planner.launcher import without_secrets
from overlane.policy.selection import why_not_host
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls import MoveLane, Prestart

EMPTY_WITHIN_S = 10.0  # for lanes to leave a standby node; the next apply waits that long too
GOSSIP_S = 1.0  # for ingresses to hear of a standby, and the planner of their last lanes


class ActionExecutor:
    """Carries out single actions for the applier, and owns the lock on each catalog entry."""

    def __init__(self, hook: HookConfig | None, view: View, catalog: LiveCatalog, rpc: Rpc) -> None:
        self._hook = hook
        self._view = view
        self._catalog = catalog
        self._rpc = rpc
        # So that a machine is never started while it is being stopped.
        self._locks = WeakValueDictionary[str, asyncio.Lock]()  # each lasts while it is in use

    async def carry_out(self, action: Action) -> None:
        """Raises OverlaneError if it was not done. What is so already is left alone."""
        if (entry := entry_of(action)) is None:
            timeout_s = self._catalog.service(action["service"]).start_timeout_s + 5
            if action["action"] == "move-lane":
                move = cast(MoveLane, action)
                await self._rpc.call(action["ingress"], calls.MOVE_LANE, move, timeout_s=timeout_s)
            else:
                start = cast(Prestart, action)
                await self._rpc.call(action["node"], calls.PRESTART, start, timeout_s=timeout_s)
            return
        if action["action"] == "standby":
            if self._is_due(action, entry):
                await self._stand_by(action, entry)
            return
        async with self._locks.setdefault(entry, asyncio.Lock()):
            if self._is_due(action, entry):
                stamp_ms = self._catalog.stamp_ms(entry)
                await self._call_hook(action)
                if self._catalog.stamp_ms(entry) != stamp_ms:
                    raise RefusedError("it was changed while the hook ran, and that change stands")
                await self._catalog.adjust(entry, outcome_of(action, self._catalog))

    def _is_due(self, action: Action, entry: str) -> bool:
        found = entries(self._catalog).get(entry)
        if action["action"] == "resize-lease" and (
            getattr(found, "capacity_mbps", None) not in (action["from_mbps"], action["to_mbps"])
        ):
            raise RefusedError("the lease has been changed meanwhile")
        if isinstance(found, Lease) and found.bound(action["to_mbps"]) != action["to_mbps"]:
            raise RefusedError("that is beyond the lease's `min_mbps` or `max_mbps`")
        if getattr(found, "draining", False):
            raise RefusedError("an operator is draining it")
        return found != outcome_of(action, self._catalog)

    async def _stand_by(self, action: Action, entry: str) -> None:
        """The hook may stop the machine, so lanes leave first. If anything fails, it is undone."""
        name = action["node"]
        await self._catalog.adjust(entry, STANDBY)
        try:
            deadline = time.monotonic() + EMPTY_WITHIN_S
            await asyncio.sleep(GOSSIP_S)
            while lanes := self._view.node(name).usage.lanes:
                if time.monotonic() > deadline:
                    raise RefusedError(f"{lanes} lanes could not leave it")
                await asyncio.sleep(0.1)
            async with self._locks.setdefault(entry, asyncio.Lock()):
                if self._catalog.nodes.get(name) != STANDBY:
                    raise RefusedError("it was woken or drained meanwhile")
                await self._call_hook(action)
        except BaseException:
            if self._catalog.nodes.get(name) == STANDBY:
                await self._catalog.adjust(entry, None)
            raise

    async def _call_hook(self, action: Action) -> None:
        if self._hook and action["action"] in COSTS_MONEY:
            await call_hook(self._hook, action)


async def call_hook(hook: HookConfig, action: Action) -> None:
    """Runs the operator's command or posts to the URL. Raises OverlaneError unless it succeeds."""
    body = json.dumps({k: v for k, v in action.items() if k not in ("status", "error")}).encode()
    try:
        async with asyncio.timeout(hook.timeout_s):
            if hook.url:
                await _post_hook(hook.url, body, action["key"])
            else:
                await _run_hook(hook.command, body, action["key"])
    except TimeoutError:
        raise OverlaneError(f"the hook did not finish in {hook.timeout_s:g} s") from None
    except (OSError, ValueError, aiohttp.ClientError) as error:
        # Not the error's own text, which may quote a URL with a secret in it.
        why = getattr(error, "strerror", None) or type(error).__name__
        raise OverlaneError(f"the hook could not be called: {why}") from None


async def _post_hook(url: str, body: bytes, key: str) -> None:
    headers = {"Content-Type": "application/json", "Idempotency-Key": key}
    request = aiohttp.request("POST", url, data=body, headers=headers, allow_redirects=False)
    async with request as response:
        if not 200 <= response.status < 300:
            raise OverlaneError(f"the hook answered with status {response.status}")


async def _run_hook(command: tuple[str, ...], body: bytes, key: str) -> None:
    # A file and not a pipe, which something that the hook leaves running would hold open.
    with tempfile.TemporaryFile() as output:
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=asyncio.subprocess.PIPE,
            stdout=output,
            stderr=output,
            env=without_secrets() | {"IDEMPOTENCY_KEY": key},
            process_group=0,
        )
        try:
            await process.communicate(body + b"\n")
        except asyncio.CancelledError:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
            raise
        if process.returncode:
            output.seek(max(0, output.seek(0, os.SEEK_END) - 300))
            last_line = output.read().decode(errors="replace").strip().rpartition("\n")[2]
            message = f"the hook ended with status {process.returncode}: {last_line}"
            raise OverlaneError(message.strip(": "))


async def move_lane(
    view: View, ingress: Ingress, mover: LaneMover, caller: str, action: MoveLane
) -> None:
    """Serves the executor's call at the lane's ingress."""
    _require_planner(view, caller)
    lane = ingress.lanes.get(action["lane"])
    if lane is None or lane.path[-1] != action["from"]:
        return  # it has left that host already
    if lane.per_connection:
        raise RefusedError("the lane is one TCP connection, which cannot change its host")
    if lane.room:
        raise RefusedError("the lane is in a room, which stays with its host")
    request = PlacementRequest(lane.service, lane.max_path_ms, require_host=action["to"])
    try:
        await mover.relocate(lane, request, "plan")
    except RefusedError as error:
        raise RefusedError(error.reasons.get(action["to"], str(error))) from None


async def prestart(
    view: View, catalog: LiveCatalog, instances: Instances, caller: str, action: Prestart
) -> None:
    """Serves the executor's call at the node that is to host the instance."""
    _require_planner(view, caller)
    service, profile = catalog.service(action["service"]), view.nodes[view.name].profile
    if service.name in instances.running:
        return
    if state := catalog.nodes.get(view.name):
        raise RefusedError(state.why)
    ineligible = profile and why_not_host(service, view.name, profile)
    if why := ineligible or instances.why_not_start(service):
        raise RefusedError(why)
    if view.instances.at_limit(service):
        raise RefusedError(f"max_instances is {service.max_instances}")
    instances.start(service)


def _require_planner(view: View, caller: str) -> None:
    if not view.may_plan(caller):
        raise RefusedError(f"{caller} has no right to plan")
