"""The latest plan, which every node keeps, and the test of whether it still applies."""

import asyncio
import json
import math
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from hashlib import blake2b
from typing import Any, Self

from overlane.config import PlanConfig
from overlane.errors import OverlaneError
from overlane.mesh.view import View
from overlane.model.base import Model, Positive, Share, Whole, from_peer
from overlane.planner.actions import entries, key_written_by, outcome_of
from overlane.planner.launcher import NO_PROBLEMS
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.state.store import Store, StoreError
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.plans import PackedPlan
from overlane_protocol.messages import Member, Record

MAX_FETCHES = 2  # in one refresh, as each node that does not answer costs a timeout
FOLLOW_EVERY_S = 5.0  # between background fetches of unattended plans, which may come each second
STORE_KEY = "parcel"  # as release 1.0 named it

Plan = dict[str, Any]


class Announcement(Model):
    """The record section `plan`, which says which plan a node has."""

    serial: Whole = 0
    id: str = ""
    revision: Whole = 0  # rises as actions are carried out

    @property
    def rank(self) -> tuple[int, str, int]:
        return self.serial, self.id, self.revision


class Settings(Model):
    """A plan's `settings`: those of the planner's that ingresses must know."""

    apply: str = "manual"
    every_s: Positive = 300
    max_blocking: Share = 0.01

    @classmethod
    def of(cls, config: PlanConfig) -> Self:
        return cls(**config.model_dump(include=set(cls.model_fields)))


class Plans:
    """Owns this node's copy of the latest plan. Gossip announces a plan, and a call fetches it."""

    def __init__(
        self, view: View, rpc: Rpc, store: Store, publish: Callable[[str, Model], None]
    ) -> None:
        self.latest: Plan | None = None
        self.packed = PackedPlan("null", NO_PROBLEMS)
        self.settings: Settings | None = None  # of the latest plan, unless an older agent made it
        self._own = Announcement()
        self._unsaved = False
        self._followed_at = -math.inf
        self._peer_ranks: dict[str, tuple[int, str, int]] = {}
        self._view = view
        self._rpc = rpc
        self._store = store
        self._publish = publish
        view.updated.subscribe(self._note_announcement)
        rpc.serve(calls.GET_PLAN, lambda caller, _: self.packed)

    async def load(self) -> None:
        if packed := (await self._store.documents("plan")).get(STORE_KEY):
            self.adopt(PackedPlan(*packed))
            self._unsaved = False

    def next_serial(self) -> int:
        """Above that of a plan that was announced but never fetched, too."""
        ranks = (rank for name, rank in self._peer_ranks.items() if self._view.may_plan(name))
        return max([self._own.rank, *ranks])[0] + 1

    def _note_announcement(self, item: Member | Record) -> None:
        if isinstance(item, Record) and item.section == "plan":
            announced = self._view.section(item.name, "plan", Announcement) or Announcement()
            newer = {name: rank for name, rank in self._peer_ranks.items() if rank > self._own.rank}
            self._peer_ranks = newer | {item.name: announced.rank}

    async def follow(self) -> None:
        """Keeps up in the background. Whoever needs the very latest plan calls `refresh`."""
        before, unattended = self.latest, self.settings and self.settings.apply == "auto"
        due = not unattended or time.monotonic() >= self._followed_at + FOLLOW_EVERY_S
        if due and await self.refresh() is not before:
            self._followed_at = time.monotonic()

    async def refresh(self) -> Plan | None:
        """Fetches a newer plan, if one is announced by a node that answers."""
        peers = [
            (rank, name)
            for name, rank in self._peer_ranks.items()
            if self._view.is_present(name) and self._view.may_plan(name)  # actions would be run
        ]
        for rank, name in sorted(peers, reverse=True)[:MAX_FETCHES]:
            if rank > self._own.rank:
                with suppress(OverlaneError):
                    await self.save_if_newer(await self._rpc.call(name, calls.GET_PLAN, None))
        return self.latest

    async def save_if_newer(self, packed: PackedPlan) -> None:
        if self.adopt(packed):
            await self.save()

    async def save(self) -> None:
        if self._unsaved:
            self._unsaved = False
            with suppress(StoreError):  # the other nodes have it too
                await self._store.put("plan", STORE_KEY, self.packed)

    async def problems(self) -> bytes:
        """Those of the latest plan, by kind, as JSON."""
        return await asyncio.to_thread(zlib.decompress, self.packed.problems)

    def adopt(self, packed: PackedPlan) -> bool:
        """Takes and announces it if it is newer, and leaves the disk to the next `save`."""
        plan = json.loads(packed.plan)
        offered = Announcement(**{key: plan[key] for key in Announcement.model_fields if plan})
        if offered.rank <= self._own.rank:
            return False
        self.latest, self.packed, self._own = plan, packed, offered
        self.settings, self._unsaved = None, True
        with suppress(KeyError, ValueError):
            self.settings = from_peer(Settings, plan["settings"])
        self._publish("plan", offered)
        return True


async def basis_of(view: View, catalog: LiveCatalog) -> dict[str, Any]:
    """A plan's `basis` field: the members and the catalog that it was made for."""
    return {
        "members": sorted(view.present_names()),
        "catalog": {
            key: _digest(value) async for key, value in in_slices(entries(catalog).items())
        },
    }


async def why_stale(plan: Plan, view: View, catalog: LiveCatalog) -> str | None:
    """What has changed since the plan was made, if anything, other than by its own actions."""
    if time.time() > plan["expires"]:
        return f"it is {time.time() - plan['time']:.0f} s old"
    then, now = plan["basis"], await basis_of(view, catalog)
    own = {key_written_by(action): outcome_of(action, catalog) for action in plan["actions"]}
    for key in sorted(then["catalog"].keys() | now["catalog"].keys()):
        found = now["catalog"].get(key)
        ours = key in own and found == _digest(own[key]) and (found or "lease/" not in key)
        if found != then["catalog"].get(key) and not ours:
            return f"{key.replace('/', ' ', 1)} has changed"
    for name in sorted(set(then["members"]) ^ set(now["members"])):
        if f"node/{name}" not in own and name not in catalog.nodes:  # a hook stops and starts those
            return f"{name} has {'gone' if name in then['members'] else 'joined'}"
    return None


def _digest(value: Model | None) -> str | None:
    return blake2b(value.model_dump_json().encode(), digest_size=6).hexdigest() if value else None
