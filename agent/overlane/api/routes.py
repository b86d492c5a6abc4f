"""Declaring a route once, for the router, the token check and the OpenAPI document alike."""

import asyncio
import inspect
import re
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import Any, Literal, TypeVar, get_type_hints

from aiohttp import web
from pydantic import TypeAdapter
from pydantic_core import to_json

from overlane.api.bodies import load_json, read_body
from overlane.errors import InputError
from overlane.files.validation import parse
from overlane.model.base import M

SSE_KEEPALIVE = b":\n\n"  # a comment, in server-sent events

Access = Literal["public", "client", "operator"]
ACCESS = web.RequestKey("access", str)  # what the request's token allows
Handler = Callable[[web.Request], Awaitable[Any]]
F = TypeVar("F", bound=Callable[..., Awaitable[Any]])


@dataclass(frozen=True)
class Route:
    """What a handler declares: its method and path, who may call it, and what it takes."""

    method: str
    path: str
    access: Access = "operator"
    status: int = 200
    body: object = None  # its type, for the document
    answer: Any = None  # likewise, if the handler makes its own response
    query: Mapping[str, str] = field(default_factory=dict)  # JSON Schema types, by name

    @property
    def writes(self) -> bool:
        """Whether it changes what the overlay keeps. A client's lanes end with the client."""
        return self.method != "GET" and self.access == "operator"


def route(method: str, path: str, **details: Any) -> Callable[[F], F]:
    """Marks a method as a handler. It returns a response, or a value to be sent as JSON."""

    def mark(handler: F) -> F:
        handler.__dict__["route"] = Route(method, path, **details)
        return handler

    return mark


def all_routes(groups: Iterable[object]) -> list[tuple[Route, Handler]]:
    """The marked methods of these objects, and the route of the document that describes them."""
    routes: list[tuple[Route, Handler]] = []
    for group in (*groups, OpenApiRoutes(routes)):
        for name, function in vars(type(group)).items():
            if inspect.isfunction(function) and "route" in function.__dict__:
                routes.append((function.__dict__["route"], getattr(group, name)))
    return routes


def json_response(
    value: object, status: int = 200, headers: dict[str, str] | None = None
) -> web.Response:
    body = to_json(value, inf_nan_mode="null")
    return web.Response(body=body, status=status, headers=headers, content_type="application/json")


async def start_event_stream(request: web.Request) -> web.StreamResponse:
    headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-store"}
    response = web.StreamResponse(headers=headers)
    await response.prepare(request)
    return response


async def json_body(request: web.Request) -> Any:
    return load_json(await read_body(request))


async def parse_body(request: web.Request, model: type[M]) -> M:
    return parse(model, await json_body(request), "the request")


def query_flag(request: web.Request, name: str) -> bool:
    text = request.query.get(name, "false").lower()
    if text not in ("", "1", "true", "0", "false"):
        raise InputError(f"the request: {name}: expected true or false, got {text!r}")
    return text in ("", "1", "true")


@dataclass
class OpenApiRoutes:
    """Builds the OpenAPI document from the declarations and annotations of the routes."""

    routes: Sequence[tuple[Route, Handler]]

    @route("GET", "/openapi.json", access="public")
    async def show(self, request: web.Request) -> dict[str, Any]:
        """This document."""
        return await asyncio.to_thread(lambda: self._document)  # the first one takes 100 ms

    @cached_property
    def _document(self) -> dict[str, Any]:
        types = {}
        for number, (spec, handler) in enumerate(self.routes):
            answer = spec.answer or get_type_hints(handler)["return"]
            if answer not in (web.Response, web.StreamResponse):
                types[number, "answer"] = answer
            if spec.body is not None:
                types[number, "body"] = spec.body
        schemas, shared = TypeAdapter.json_schemas(
            [(key, "validation", TypeAdapter(kind)) for key, kind in types.items()],
            ref_template="#/components/schemas/{model}",
        )
        content = {key: {"application/json": {"schema": s}} for (key, _), s in schemas.items()}
        paths: dict[str, dict[str, Any]] = {}
        for number, (spec, handler) in enumerate(self.routes):
            operation = _operation(spec, handler.__doc__ or "")
            if answer := content.get((number, "answer")):
                operation["responses"][str(spec.status)]["content"] = answer
            if body := content.get((number, "body")):
                operation["requestBody"] = {"content": body}
            paths.setdefault(spec.path, {})[spec.method.lower()] = operation
        return {
            "openapi": "3.1.0",
            "info": {"title": "Overlane", "version": version("overlane")},
            "paths": paths,
            "components": {
                "schemas": shared.get("$defs", {}),
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        }


def _operation(spec: Route, summary: str) -> dict[str, Any]:
    in_path = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", spec.path)
    ]
    in_query = [{"name": n, "in": "query", "schema": {"type": t}} for n, t in spec.query.items()]
    return {
        "summary": summary,
        "parameters": in_path + in_query,
        "security": [] if spec.access == "public" else [{"token": []}],
        "responses": {
            str(spec.status): {"description": "Done."},
            "default": {"description": 'An error: {"error": "a sentence", ...}.'},
        },
    }
