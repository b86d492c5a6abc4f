"""Declaring a route once, for the router, the token check and the OpenAPI document alike."""

import inspect
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from aiohttp import web
from pydantic_core import to_json
from typing_extensions import TypedDict

from overlane.api.bodies import load_json, read_body
from overlane.files.validation import parse
from overlane.model.base import M, Model

SSE_KEEPALIVE = b":\n\n"  # a comment, in server-sent events
SSE = "text/event-stream"

Access = Literal["public", "client", "operator"]
ACCESS = web.RequestKey("access", str)  # what the request's token allows
Handler = Callable[..., Awaitable[Any]]
F = TypeVar("F", bound=Handler)


class Deleted(TypedDict):
    """The name or id of what was deleted."""

    deleted: str


@dataclass(frozen=True)
class Route:
    """What a handler declares: its method and path, who may call it, and what it takes."""

    method: str
    path: str
    access: Access = "operator"
    status: int = 200
    body: Any = None  # its type, for the document
    answer: Any = None  # likewise, if the handler makes its own response
    media_type: str = "application/json"  # of its answer; a stream's `answer` is one event
    query: type[Model] | None = None  # of the handler's parameter `query`, which the server fills

    @property
    def writes(self) -> bool:
        """Whether it changes what the overlay keeps. A client's lanes end with the client."""
        return self.method != "GET" and self.access == "operator"


def route(method: str, path: str, **details: Any) -> Callable[[F], F]:
    """Marks a method as a handler. It returns a response, or a value to be sent as JSON."""

    def mark(handler: F) -> F:
        query = handler.__annotations__.get("query")
        handler.__dict__["route"] = Route(method, path, query=query, **details)
        return handler

    return mark


def routes_of(groups: Iterable[object]) -> list[tuple[Route, Handler]]:
    """The marked methods of these objects."""
    return [
        (function.__dict__["route"], getattr(group, name))
        for group in groups
        for name, function in vars(type(group)).items()
        if inspect.isfunction(function) and "route" in function.__dict__
    ]


def json_response(
    value: object, status: int = 200, headers: dict[str, str] | None = None
) -> web.Response:
    body = to_json(value, inf_nan_mode="null")
    return web.Response(body=body, status=status, headers=headers, content_type="application/json")


async def start_event_stream(request: web.Request) -> web.StreamResponse:
    headers = {"Content-Type": SSE, "Cache-Control": "no-store"}
    response = web.StreamResponse(headers=headers)
    await response.prepare(request)
    return response


async def json_body(request: web.Request) -> Any:
    return load_json(await read_body(request))


async def parse_body(request: web.Request, model: type[M]) -> M:
    return parse(model, await json_body(request), "the request")


def parse_query(request: web.Request, model: type[M]) -> M:
    """A flag with no value is true. An unknown key is ignored, unless it mistypes a known one."""
    fields, given = model.model_fields, dict[str, object]()
    folded = set(map(_folded, fields))
    for key, text in request.query.items():
        if key in fields and fields[key].annotation is bool:
            given.setdefault(key, text or True)
        elif (key in fields and text) or (key not in fields and _folded(key) in folded):
            given.setdefault(key, text)
    return parse(model, given, "the request")


def _folded(key: str) -> str:
    return key.casefold().replace("_", "").replace("-", "")
