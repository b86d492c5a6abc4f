"""Locks a testbed's overlay once all its nodes have joined, since a late one needs an invite."""

import asyncio
import time
from typing import Any

from overlane.api.connection import AgentConnection
from overlane.errors import RefusedError, UnreachableError

RETRY_S = 0.5  # each try asks every member for its key


async def lock_when_joined(agent: AgentConnection, nodes: int, within_s: float) -> dict[str, Any]:
    """Returns whom the lock trusts. A locked overlay waits for nobody: some may be revoked."""
    deadline = time.monotonic() + within_s
    while True:
        try:
            return await _lock(agent, nodes)
        except (RefusedError, UnreachableError):
            if time.monotonic() >= deadline:
                raise
        await asyncio.sleep(RETRY_S)


async def _lock(agent: AgentConnection, nodes: int) -> dict[str, Any]:
    found = await agent.request("POST", "/v1/lock", {}, dry_run=True)
    members = {each["name"]: each["fingerprint"] for each in found["members"]}
    if not found["locked"] and len(members) < nodes:
        raise RefusedError(
            f"Nothing was locked, because only {len(members)} of {nodes} nodes have joined: "
            f"{', '.join(members)}."
        )
    # Naming them refuses the lock if one has left since.
    locked: dict[str, Any] = await agent.request("POST", "/v1/lock", {"members": members})
    return locked
