"""The latest plan, which every node keeps. Gossip announces it, and a request fetches it."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from overlane.errors import OverlaneError
from overlane.mesh.calls import Calls
from overlane.mesh.view import View
from overlane.model.base import Model, Whole
from overlane.store import Store, StoreError

Plan = dict[str, Any]


class Announcement(Model):
    """The record section `plan`."""

    serial: Whole
    id: str


class Plans:
    def __init__(
        self, view: View, calls: Calls, store: Store, publish: Callable[[str, Model], None]
    ) -> None:
        self.latest: Plan | None = None
        self._view = view
        self._calls = calls
        self._store = store
        self._publish = publish
        calls.methods["plan.get"] = lambda _, __: json.dumps(self.latest)

    async def load(self) -> None:
        self.latest = (await self._store.shelf("plan")).get("latest")

    async def refresh(self) -> Plan | None:
        """Fetches a newer plan, if one is announced and its planner answers."""
        for node in list(self._view.present()):
            told = self._view.section(node.name, "plan", Announcement)
            if told and (told.serial, told.id) > _rank(self.latest):
                with suppress(OverlaneError):
                    await self.keep(json.loads(await self._calls.call(node.name, "plan.get")))
        return self.latest

    async def keep(self, plan: Plan) -> None:
        if _rank(plan) > _rank(self.latest):
            self.latest = plan
            with suppress(StoreError):  # the other nodes have it too
                await self._store.put("plan", "latest", plan)

    def announce(self) -> None:
        serial, id = _rank(self.latest)
        announcement = Announcement(serial=serial, id=id)
        if serial and announcement != self._view.section(self._view.name, "plan", Announcement):
            self._publish("plan", announcement)


def _rank(plan: Plan | None) -> tuple[int, str]:
    return (plan["serial"], plan["id"]) if plan else (0, "")
