"""Wires the HTTP server."""

import secrets

from aiohttp import web

from overlane.api.health import HealthRoutes
from overlane.api.server import Tokens, serve_http
from overlane.node.ground import Ground
from overlane.node.mesh import Mesh


async def wire_api(ground: Ground, mesh: Mesh) -> web.AppRunner:
    def why_not_ready() -> str | None:
        if state := mesh.view.withdrawn.get(mesh.view.name):
            return f"This node takes no new lanes: {state.why}."
        rival = mesh.gossip.identity.rival
        return f"The agent at {rival.address} may have this one's name." if rival else None

    ground.sections.append(HealthRoutes(why_not_ready, ground.events))
    tokens = Tokens(_token(ground), ground.config.secret("client_token"))
    return await serve_http(ground.http, ground.sections, tokens)


def _token(ground: Ground) -> str:
    if given := ground.config.secret("token"):
        return given
    path = ground.config.data_dir / "token"
    if not path.exists() or not path.read_text().strip():
        ground.write("token", secrets.token_urlsafe(32) + "\n")
    return path.read_text().strip()
