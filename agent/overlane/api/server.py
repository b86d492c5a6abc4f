"""The HTTP server: tokens, and errors as sentences."""

import hmac
import logging
import socket
from collections.abc import Iterable
from dataclasses import dataclass, field

from aiohttp import web

from overlane.api.openapi import OpenApi
from overlane.api.routes import ACCESS, Access, Handler, Route, json_response, routes_of
from overlane.errors import InputError, NotFoundError, OverlaneError, RefusedError
from overlane.store import StoreError

MAX_BODY_BYTES = 4 * 1024 * 1024
_STATUSES = ((InputError, 400), (NotFoundError, 404), (StoreError, 507))

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tokens:
    operator: str = field(repr=False)
    client: str | None = field(repr=False)

    def access(self, authorization: str) -> Access:
        scheme, _, token = authorization.partition(" ")
        offered = token.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
        if hmac.compare_digest(offered, self.operator.encode()):
            return "operator"
        if self.client and hmac.compare_digest(offered, self.client.encode()):
            return "client"
        return "public"


async def serve_http(
    sock: socket.socket, sections: Iterable[object], tokens: Tokens
) -> web.AppRunner:
    routes = [pair for section in sections for pair in routes_of(section)]
    routes += routes_of(OpenApi(routes))
    app = web.Application(client_max_size=MAX_BODY_BYTES, middlewares=[_errors_as_json])
    for route, handler in routes:
        pattern = route.path.replace("}", ":[^/]+}")  # by default a name could hold no braces
        app.router.add_route(route.method, pattern, _guarded(route, handler, tokens))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2, handler_cancellation=True)
    await runner.setup()
    await web.SockSite(runner, sock, backlog=1024).start()
    return runner


def _guarded(route: Route, handler: Handler, tokens: Tokens) -> Handler:
    async def guarded(request: web.Request) -> web.StreamResponse:
        if route.access != "public":
            access = request[ACCESS] = tokens.access(request.headers.get("Authorization", ""))
            if access == "public":
                refusal = json_response({"error": "The token is missing or wrong."}, 401)
                refusal.headers["WWW-Authenticate"] = "Bearer"
                return refusal
            if access == "client" and route.access == "operator":
                return json_response({"error": "A client token cannot do this."}, 403)
        answer = await handler(request)
        if isinstance(answer, web.StreamResponse):
            return answer
        return json_response(answer, route.status)

    return guarded


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        response: web.StreamResponse = await handler(request)
    except RefusedError as error:
        body = {"error": str(error), "reasons": error.reasons, "cause": error.cause}
        return json_response(body, 409)
    except OverlaneError as error:
        status = next((status for kind, status in _STATUSES if isinstance(error, kind)), 503)
        return json_response({"error": str(error)}, status)
    except web.HTTPRequestEntityTooLarge:
        return json_response({"error": f"The body is over {MAX_BODY_BYTES} bytes."}, 413)
    except web.HTTPClientError as error:
        message = f"There is no route {request.method} {request.path}."
        return json_response({"error": message}, error.status)
    except ConnectionError:
        raise
    except Exception:
        log.exception("%s %s failed", request.method, request.path)
        return json_response({"error": "The agent failed; its log has the cause."}, 500)
    return response
