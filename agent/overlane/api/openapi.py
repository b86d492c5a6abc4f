"""The OpenAPI document, from the routes' own declarations and annotations."""

import re
from collections.abc import Sequence
from functools import cached_property
from importlib.metadata import version
from typing import Any, get_type_hints

from aiohttp import web
from pydantic import TypeAdapter

from overlane.api.routes import Handler, Route, route


class OpenApi:
    def __init__(self, routes: Sequence[tuple[Route, Handler]]) -> None:
        self._routes = routes

    @route("GET", "/openapi.json", access="public")
    async def show(self, request: web.Request) -> dict[str, Any]:
        """This document."""
        return self._document

    @cached_property
    def _document(self) -> dict[str, Any]:
        types = {}
        for number, (declared, handler) in enumerate(self._routes):
            answer = get_type_hints(handler)["return"]
            if answer not in (web.Response, web.StreamResponse, web.FileResponse):
                types[number, "answer"] = answer
            if declared.body is not None:
                types[number, "body"] = declared.body
        schemas, shared = TypeAdapter.json_schemas(
            [(key, "validation", TypeAdapter(kind)) for key, kind in types.items()],
            ref_template="#/components/schemas/{model}",
        )
        content = {key: {"application/json": {"schema": s}} for (key, _), s in schemas.items()}
        paths: dict[str, dict[str, Any]] = {}
        for number, (declared, handler) in enumerate(self._routes):
            operation = _operation(declared, handler.__doc__ or "")
            if answer := content.get((number, "answer")):
                operation["responses"][str(declared.status)]["content"] = answer
            if body := content.get((number, "body")):
                operation["requestBody"] = {"content": body}
            paths.setdefault(declared.path, {})[declared.method.lower()] = operation
        return {
            "openapi": "3.1.0",
            "info": {"title": "Overlane", "version": version("overlane")},
            "paths": paths,
            "components": {
                "schemas": shared.get("$defs", {}),
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        }


def _operation(declared: Route, summary: str) -> dict[str, Any]:
    in_path = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", declared.path)
    ]
    in_query = [
        {"name": n, "in": "query", "schema": {"type": t}} for n, t in declared.query.items()
    ]
    return {
        "summary": summary,
        "parameters": in_path + in_query,
        "security": [] if declared.access == "public" else [{"token": []}],
        "responses": {
            str(declared.status): {"description": "Done."},
            "default": {"description": 'An error: {"error": "a sentence", ...}.'},
        },
    }
