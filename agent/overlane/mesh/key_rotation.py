"""Rotating the cluster key with no downtime: install it everywhere, use it, remove the old one."""

import asyncio
from collections.abc import Callable

from overlane.errors import InputError, NotFoundError, OverlaneError, RefusedError
from overlane.runtime.events import EventLog
from overlane.state.store import Store
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.keys import KeyChange, KeyIds, KeyStep
from overlane_protocol.keyring import Key, Keyring
from overlane_protocol.trust.keychain import Keychain


async def load_keyring(store: Store, configured: Key | None) -> Keyring | None:
    """The stored ring, which rotations have changed, unless the config has a new key since."""
    if configured is None:
        return None
    stored = (await store.documents("mesh")).get("keyring")
    if stored is None:
        return Keyring(configured)
    keys = [Key(secret) for secret in stored["keys"]]
    if stored["configured"] == configured.id:
        return Keyring(keys[0], keys)
    ring = Keyring(configured, keys if configured in keys else ())
    await _save(store, ring, configured)
    return ring


async def _save(store: Store, ring: Keyring, configured: Key) -> None:
    keys = [key.secret for key in ring.keys.values()]  # the primary is first
    await store.put("mesh", "keyring", {"keys": keys, "configured": configured.id})


class KeyRotation:
    """Owns this node's keyring, and takes each step of a rotation on all members."""

    def __init__(
        self,
        keychain: Keychain,
        configured: Key | None,
        rpc: Rpc,
        store: Store,
        events: EventLog,
        rekey: Callable[[], None],
    ) -> None:
        """`rekey` is told once the keychain has the new ring."""
        self._rekey = rekey
        self._keychain = keychain
        self._configured = configured
        self._rpc = rpc
        self._store = store
        self._events = events
        self._changing = asyncio.Lock()
        rpc.serve(calls.LIST_KEYS, self._describe)
        rpc.serve(calls.CHANGE_KEY, self._change_here)

    async def rings(self) -> tuple[dict[str, KeyIds], dict[str, str]]:
        """Each present member's ring, and why the others did not answer."""
        self._require_unlocked()
        return await self._rpc.call_all(calls.LIST_KEYS, None)

    async def change(self, step: KeyStep, text: str) -> str:
        """Takes a step on every member, if that is safe for all. Returns the key's id.

        `text` is a key, or the id of an installed one. A step may be repeated.
        """
        rings, silent = await self.rings()
        if silent:
            raise RefusedError("Nothing was changed, because not every member answered.", silent)
        id = _id_of(step, text)
        lacking = [name for name, ring in rings.items() if id not in ring["installed"]]
        if step != "install" and len(lacking) == len(rings):
            raise NotFoundError(f"No member has the key {id}.")
        if step == "use" and lacking:
            reasons = dict.fromkeys(lacking, "it is not installed there")
            raise RefusedError(f"Install the key {id} on every member first.", reasons)
        if step == "remove" and (users := [n for n, r in rings.items() if r["primary"] == id]):
            reasons = dict.fromkeys(users, "it is in use there")
            raise RefusedError(f"Use another key before you remove {id}.", reasons)
        _, failed = await self._rpc.call_all(calls.CHANGE_KEY, KeyChange(step, text))
        if failed:
            raise RefusedError("Some members did not take the step; repeat it.", failed)
        return id

    def _require_unlocked(self) -> tuple[Keyring, Key]:
        ring = self._keychain.cluster
        if ring is None or self._configured is None or self._keychain.overlay:
            raise RefusedError(
                "The overlay is locked, and uses no cluster key; see `overlane operators list`."
            )
        return ring, self._configured

    def _describe(self, caller: str, _: None) -> KeyIds:
        ring = self._require_unlocked()[0]
        return {"primary": ring.primary.id.hex(), "installed": [id.hex() for id in ring.keys]}

    async def _change_here(self, caller: str, change: KeyChange) -> None:
        step, text = change
        async with self._changing:
            id = bytes.fromhex(_id_of(step, text))
            ring, configured = self._require_unlocked()
            primary, keys = ring.primary, dict(ring.keys)
            if step == "install":
                keys[id] = Key.parse(text)
            elif step == "use" and id in keys:
                primary = keys[id]
            elif step == "remove" and id != primary.id:
                keys.pop(id, None)
            else:
                raise OverlaneError("its keys changed meanwhile")
            ring = Keyring(primary, keys.values())
            await _save(self._store, ring, configured)
            self._keychain.cluster = ring
            self._rekey()
            self._events.emit("keys", f"{step} key {id.hex()}", key_id=id.hex())


def _id_of(step: KeyStep, text: str) -> str:
    if step != "install" and len(text) == 8 and set(text) <= set("0123456789abcdef"):
        return text
    try:
        return Key.parse(text).id.hex()
    except ValueError as error:
        raise InputError(f"key: {error}") from None
