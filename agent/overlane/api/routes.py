"""Declaring a route once, for the router, the token check and the OpenAPI document alike."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from aiohttp import web
from pydantic_core import from_json, to_json

from overlane.errors import InputError

BODY_WITHIN_S = 30

Access = Literal["public", "client", "operator"]
ACCESS = web.RequestKey("access", str)  # what the request's token allows
Handler = Callable[[web.Request], Awaitable[Any]]
F = TypeVar("F", bound=Callable[..., Awaitable[Any]])


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    access: Access = "operator"
    status: int = 200
    body: object = None  # its type, for the document
    query: Mapping[str, str] = field(default_factory=dict)  # JSON Schema types, by name


def route(method: str, path: str, **details: Any) -> Callable[[F], F]:
    """Marks a method as a handler. It returns a response, or a value to be sent as JSON."""

    def mark(handler: F) -> F:
        handler.__dict__["route"] = Route(method, path, **details)
        return handler

    return mark


def routes_of(section: object) -> Iterator[tuple[Route, Handler]]:
    for name, function in vars(type(section)).items():
        if inspect.isfunction(function) and "route" in function.__dict__:
            yield function.__dict__["route"], getattr(section, name)


def json_response(value: object, status: int = 200) -> web.Response:
    body = to_json(value, inf_nan_mode="null")
    return web.Response(body=body, status=status, content_type="application/json")


async def json_body(request: web.Request) -> Any:
    try:
        async with asyncio.timeout(BODY_WITHIN_S):
            return from_json(await request.read() or b"{}")
    except TimeoutError:
        raise InputError(f"the request: its body did not arrive in {BODY_WITHIN_S} s") from None
    except ValueError as error:
        raise InputError(f"the request: expected JSON: {error}") from None


def flag(request: web.Request, name: str) -> bool:
    text = request.query.get(name, "false").lower()
    if text not in ("", "1", "true", "0", "false"):
        raise InputError(f"the request: {name}: expected true or false, got {text!r}")
    return text in ("", "1", "true")
