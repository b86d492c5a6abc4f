"""Routes that list and rotate the cluster keys."""

from dataclasses import dataclass

from aiohttp import web
from pydantic import SecretStr
from typing_extensions import TypedDict

from overlane.api.routes import parse_body, route
from overlane.mesh.key_rotation import KeyRotation
from overlane.model.base import Model
from overlane_protocol.calls.keys import KeyIds, KeyStep


class KeyRequest(Model):
    """One step of a key rotation."""

    step: KeyStep
    key: SecretStr
    """A cluster key or, to use or remove an installed one, its id."""


class KeysAnswer(TypedDict):
    """The ids of each member's keys, and why the others did not answer."""

    members: dict[str, KeyIds]
    silent: dict[str, str]


class KeyStepAnswer(TypedDict):
    """The step that every member has taken, and the id of its key."""

    step: KeyStep
    id: str


@dataclass
class KeyRoutes:
    """Serves `/v1/keys`."""

    keys: KeyRotation

    @route("GET", "/v1/keys")
    async def list_keys(self, request: web.Request) -> KeysAnswer:
        """The ids of each member's keys, and the members that did not answer."""
        rings, silent = await self.keys.rings()
        return {"members": rings, "silent": silent}

    @route("POST", "/v1/keys", body=KeyRequest)
    async def change_keys(self, request: web.Request) -> KeyStepAnswer:
        """Installs, uses or removes a key on every member."""
        body = await parse_body(request, KeyRequest)
        id = await self.keys.change(body.step, body.key.get_secret_value().strip())
        return {"step": body.step, "id": id}
