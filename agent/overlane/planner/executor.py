"""Carrying out one action: by the operator's hook and a catalog write, or by a call to a node."""

import asyncio
import time
from contextlib import suppress
from typing import cast
from weakref import WeakValueDictionary

from overlane.config import HookConfig
from overlane.errors import OverlaneError, RefusedError
from overlane.mesh.view import View
from overlane.model.catalog import STANDBY, Lease
from overlane.planner.actions import (
    COSTS_MONEY,
    Action,
    adds_capacity,
    entries,
    idempotency_key,
    key_written_by,
    outcome_of,
    removes_capacity,
    shrink_target,
)
from overlane.planner.hook import call_hook
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls, revisions
from overlane_protocol.calls.plans import MoveLane, Prestart, Steer

GOSSIP_S = 1.0  # for ingresses to hear of a standby, and the planner of their last lanes
CONFIRM_WITHIN_S = 1.5  # for a node to say that it has seen a write; a plan goes on without that
POLL_S = 0.05  # of a standby node's lanes; it reports them no more often


class InUseError(RefusedError):
    """A lease has nothing to give up for now, which is no failure."""


class ActionExecutor:
    """Carries out single actions for the applier, and owns the lock on each catalog entry."""

    def __init__(self, hook: HookConfig | None, view: View, catalog: LiveCatalog, rpc: Rpc) -> None:
        self._hook = hook
        self._view = view
        self._catalog = catalog
        self._rpc = rpc
        # So that a machine is never started while it is being stopped.
        self._locks = WeakValueDictionary[str, asyncio.Lock]()  # each lasts while it is in use

    async def carry_out(self, action: Action, empty_within_s: float) -> None:
        """Raises OverlaneError if it was not done. What is so already is left alone."""
        if (entry := key_written_by(action)) is None:
            await self._call_node(action)
        elif action["action"] == "standby":
            if self._is_due(action, entry):
                await self._stand_by(action, entry, empty_within_s)
        else:
            async with self._locks.setdefault(entry, asyncio.Lock()):
                if self._is_due(action, entry):
                    await self._write(action, entry)

    async def _call_node(self, action: Action) -> None:
        timeout_s = self._catalog.service(action["service"]).start_timeout_s + 5
        if action["action"] == "steer":
            steer = Steer(service=action["service"], paths=action["paths"])
            await self._rpc.call(action["ingress"], calls.STEER, steer)
        elif action["action"] == "move-lane":
            move = cast(MoveLane, action)
            await self._rpc.call(action["ingress"], calls.MOVE_LANE, move, timeout_s=timeout_s)
        else:
            start = cast(Prestart, action)
            await self._rpc.call(action["node"], calls.PRESTART, start, timeout_s=timeout_s)

    async def _write(self, action: Action, entry: str) -> None:
        if removes_capacity(action):
            self._cover_use(action)
        stamp_ms = self._catalog.stamp_ms(entry)
        await self._call_hook(action)
        if self._catalog.stamp_ms(entry) != stamp_ms:
            raise RefusedError("it was changed while the hook ran, and that change stands")
        await self._catalog.adjust(entry, outcome_of(action, self._catalog))
        if adds_capacity(action):
            await self._confirm(action.get("node") or min(action["between"]), entry)

    def _cover_use(self, action: Action) -> None:
        """Lanes have come since the plan was made, or have yet to leave."""
        owner, peer = action["between"]
        usage = self._view.nodes[owner].usage.leases if self._view.is_present(owner) else {}
        used_mbps, lease = max(usage.get(peer, (0.0,))), self._catalog.leases[f"{owner}/{peer}"]
        to_mbps = shrink_target(action, lease, used_mbps)
        if to_mbps >= action["from_mbps"]:
            raise InUseError(f"{used_mbps:g} Mb/s of it is in use")
        if to_mbps != action["to_mbps"]:
            saving = round((action["from_mbps"] - to_mbps) * lease.cost_per_mbps_hour, 6)
            gain = f"saves {saving:g} an hour, as {used_mbps:g} Mb/s is still in use"
            action |= {"to_mbps": to_mbps, "gain": gain, "gain_per_hour": saving}
            action["key"] = idempotency_key(action, self._catalog)

    async def _confirm(self, name: str, entry: str) -> None:
        """Only a resource's owner grants it, so a write counts once that node has seen it."""
        if self._view.is_present(name) and self._view.nodes[name].speaks(revisions.STEERING):
            stamps = {entry: self._catalog.stamp_ms(entry)}
            with suppress(OverlaneError):  # gossip brings it in the end
                await self._rpc.call(name, calls.AWAIT_WRITES, stamps, timeout_s=CONFIRM_WITHIN_S)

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

    async def _stand_by(self, action: Action, entry: str, empty_within_s: float) -> None:
        """The hook may stop the machine, so lanes leave first. If anything fails, it is undone."""
        name, deadline = action["node"], time.monotonic() + empty_within_s
        await self._catalog.adjust(entry, STANDBY)
        stamp_ms = self._catalog.stamp_ms(entry)

        def is_unchanged() -> bool:
            """A later plan may have woken it, and a still later one have put it back."""
            state = self._catalog.nodes.get(name)
            return state == STANDBY and self._catalog.stamp_ms(entry) == stamp_ms

        def require_unchanged() -> None:
            if not is_unchanged():
                raise RefusedError("it was woken or drained meanwhile")

        try:
            await self._confirm(name, entry)
            if self._hook:  # a lane that the planner has yet to hear of would be cut
                await asyncio.sleep(GOSSIP_S)
            while lanes := self._view.node(name).usage.lanes:
                require_unchanged()
                if time.monotonic() > deadline:
                    raise RefusedError(f"{lanes} lanes could not leave it")
                await asyncio.sleep(POLL_S)
            async with self._locks.setdefault(entry, asyncio.Lock()):
                require_unchanged()
                await self._call_hook(action)
        except BaseException:
            if is_unchanged():
                await self._catalog.adjust(entry, None)
            raise

    async def _call_hook(self, action: Action) -> None:
        if self._hook and action["action"] in COSTS_MONEY:
            await call_hook(self._hook, action)
