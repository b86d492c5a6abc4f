"""The HTTP server: its limits, its token check, and errors as JSON answers."""

import asyncio
import hmac
import logging
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from aiohttp import web

from overlane.api.openapi import OpenApiRoutes
from overlane.api.routes import (
    ACCESS,
    Access,
    Handler,
    Route,
    json_response,
    parse_query,
    routes_of,
)
from overlane.errors import ForbiddenError, InputError, NotFoundError, OverlaneError, RefusedError
from overlane.runtime.acceptor import Acceptor, Peer
from overlane.runtime.completion import run_to_completion
from overlane.runtime.tasks import Tasks
from overlane.state.store import StoreError

MAX_BODY_BYTES = 4 * 1024 * 1024  # a body is held in memory whole
REQUESTS_PER_S = {"public": 100, "client": 2500}  # from one address; the operator has no limit
FIRST_REQUEST_TIMEOUT_S = 10.0  # for the TLS handshake, and again for the first request's headers
IDLE_TIMEOUT_S = 120.0  # lets Prometheus, which needs no token, keep its connection
MAX_UNAUTHENTICATED = 512  # connections, each of which costs a file descriptor
MAX_ADDRESSES = 4096  # bounds the table; the least recently seen address is forgotten
BURST_S = 5.0  # a bucket holds this many seconds' worth of requests
_STATUSES = ((InputError, 400), (ForbiddenError, 403), (NotFoundError, 404), (StoreError, 507))

log = logging.getLogger(__name__)
# aiohttp logs each malformed request with its text, which anyone can choose and may hold a token.
_QUIET = logging.Logger("http", logging.CRITICAL)


@dataclass(frozen=True)
class Tokens:
    """The bearer tokens that this agent accepts, and the access that each gives."""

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


class HttpServer:
    """Owns the aiohttp application, and serves the methods that are marked with `route`."""

    def __init__(self, route_groups: Sequence[object], tokens: Tokens) -> None:
        self._tokens = tokens
        self._limits = {access: RateLimit(per_s) for access, per_s in REQUESTS_PER_S.items()}
        app = web.Application(client_max_size=MAX_BODY_BYTES, middlewares=[_errors_as_json])
        for route, handler in routes_of([*route_groups, OpenApiRoutes(route_groups)]):
            pattern = route.path.replace("}", ":[^/]+}")  # by default a name could hold no braces
            app.router.add_route(route.method, pattern, partial(self._serve, route, handler))
        self._runner = web.AppRunner(
            app, access_log=None, logger=_QUIET, shutdown_timeout=0.2, handler_cancellation=True
        )

    async def start(self, sock: socket.socket, tls: ssl.SSLContext | None, tasks: Tasks) -> None:
        await self._runner.setup()
        assert self._runner.server is not None
        self._tasks = tasks
        self._connections = ConnectionLimiter(sock, self._runner.server, tls, tasks)

    async def cleanup(self) -> None:
        self._connections.close()
        await self._runner.cleanup()

    async def _serve(
        self, route: Route, handler: Handler, request: web.Request
    ) -> web.StreamResponse:
        access = request[ACCESS] = self._tokens.access(request.headers.get("Authorization", ""))
        self._connections.record_request(request.transport, with_token=access != "public")
        if access in self._limits and not self._limits[access].allows(request.remote or ""):
            return _error(429, "Too many requests from this address.", {"Retry-After": "1"})
        if access == "public" and route.access != "public":
            return _error(401, "The token is missing or wrong.", {"WWW-Authenticate": "Bearer"})
        if access == "client" and route.access == "operator":
            return _error(403, "A client token cannot do this.")
        if route.query:
            handler = partial(handler, query=parse_query(request, route.query))
        if route.writes:  # aiohttp cancels a handler when its connection drops
            answer = await run_to_completion(self._tasks, partial(handler, request))
        else:
            answer = await handler(request)
        if isinstance(answer, web.StreamResponse):
            return answer
        return json_response(answer, route.status)


def _error(status: int, message: str, headers: dict[str, str] | None = None) -> web.Response:
    return json_response({"error": message}, status, headers)


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        response: web.StreamResponse = await handler(request)
        return response
    except RefusedError as error:
        body = {"error": str(error), "reasons": error.reasons, "cause": error.cause}
        return json_response(body, 409)
    except OverlaneError as error:
        status = next((status for kind, status in _STATUSES if isinstance(error, kind)), 503)
        return _error(status, str(error))
    except web.HTTPRequestEntityTooLarge:
        return _error(413, f"The body is over {MAX_BODY_BYTES} bytes.")
    except web.HTTPClientError as error:
        return _error(error.status, f"There is no route {request.method} {request.path}.")
    except ConnectionError:
        raise
    except Exception:
        log.exception("%s %s failed", request.method, request.path)
        return _error(500, "The agent failed; its log has the cause.")


class RateLimit:
    """A token bucket for each address, kept as the time at which the bucket is full again."""

    def __init__(self, per_s: float) -> None:
        self._per_s = per_s
        self._full_at: dict[str, float] = {}

    def allows(self, address: str) -> bool:
        now = time.monotonic()
        full_at = max(self._full_at.pop(address, now), now)
        allowed = full_at - now < BURST_S
        self._full_at[address] = full_at + allowed / self._per_s
        if len(self._full_at) > MAX_ADDRESSES:
            del self._full_at[next(iter(self._full_at))]
        return allowed


class ConnectionLimiter:
    """Accepts HTTP connections, and limits the number and idle time of those without a token."""

    def __init__(
        self,
        sock: socket.socket,
        protocol: Callable[[], asyncio.Protocol],
        tls: ssl.SSLContext | None,
        tasks: Tasks,
    ) -> None:
        self._protocol = protocol
        self._tls = tls
        self._tasks = tasks
        self._handshakes: dict[asyncio.Task[None], None] = {}  # oldest first
        self._unauthenticated: dict[asyncio.BaseTransport, float] = {}  # deadlines; oldest first
        self._acceptor = Acceptor(sock, self._accepted)
        tasks.every(1, self._sweep)

    def close(self) -> None:
        self._acceptor.close()

    def record_request(self, transport: asyncio.BaseTransport | None, *, with_token: bool) -> None:
        if transport and self._unauthenticated.pop(transport, None) and not with_token:
            self._unauthenticated[transport] = time.monotonic() + IDLE_TIMEOUT_S

    def _accepted(self, sock: socket.socket, peer: Peer) -> None:
        if len(self._handshakes) >= MAX_UNAUTHENTICATED:
            oldest = next(iter(self._handshakes))
            del self._handshakes[oldest]
            oldest.cancel()
        task = self._tasks.spawn(self._admit(sock))
        self._handshakes[task] = None
        task.add_done_callback(lambda _: self._handshakes.pop(task, None))

    async def _admit(self, sock: socket.socket) -> None:
        with suppress(OSError):
            transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                self._protocol,
                sock,
                ssl=self._tls,
                ssl_handshake_timeout=FIRST_REQUEST_TIMEOUT_S if self._tls else None,
            )
            self._unauthenticated[transport] = time.monotonic() + FIRST_REQUEST_TIMEOUT_S
            if len(self._unauthenticated) > MAX_UNAUTHENTICATED:
                self._drop(next(iter(self._unauthenticated)))

    def _sweep(self) -> None:
        now = time.monotonic()
        for transport, deadline in list(self._unauthenticated.items()):
            if now > deadline or transport.is_closing():
                self._drop(transport)

    def _drop(self, transport: asyncio.BaseTransport) -> None:
        del self._unauthenticated[transport]
        transport.close()
