"""The OpenAPI document, built from the declarations and annotations of the routes."""

import asyncio
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any, NotRequired, get_type_hints

from aiohttp import web
from pydantic import TypeAdapter
from typing_extensions import TypedDict

from overlane.api.routes import Handler, Route, route, routes_of

Json = dict[str, Any]

TOKENS = {
    "public": "none",
    "client": "the client's or the operator's",
    "operator": "the operator's",
}


class Error(TypedDict):
    """A sentence for a person. A refusal (409) adds a word for a program, and nodes' reasons."""

    error: str
    cause: NotRequired[str]
    reasons: NotRequired[dict[str, str]]


@dataclass
class OpenApiRoutes:
    """Serves the description of these route groups, and of itself."""

    groups: Sequence[object]

    @route("GET", "/openapi.json", access="public")
    async def show(self, request: web.Request) -> Json:
        """This document."""
        return await asyncio.to_thread(lambda: self._document)  # the first one takes 100 ms

    @cached_property
    def _document(self) -> Json:
        routes = routes_of([*self.groups, self])
        types = [Error, *(_answer(*each) for each in routes), *(spec.body for spec, _ in routes)]
        found, shared = TypeAdapter.json_schemas(
            [(kind, "validation", TypeAdapter(kind)) for kind in dict.fromkeys(types) if kind],
            ref_template="#/components/schemas/{model}",
        )
        schemas = {kind: {"schema": schema} for (kind, _), schema in found.items()}
        paths: dict[str, Json] = {}
        for spec, handler in routes:
            operation = _operation(spec, handler, schemas)
            paths.setdefault(spec.path, {})[spec.method.lower()] = operation
        return {
            "openapi": "3.1.0",
            "info": {"title": "Overlane", "version": version("overlane")},
            "paths": paths,
            "components": {
                "schemas": shared["$defs"],
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        }


def _answer(spec: Route, handler: Handler) -> Any:
    return spec.answer or get_type_hints(handler)["return"]


def _operation(spec: Route, handler: Handler, schemas: dict[Any, Json]) -> Json:
    in_path = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", spec.path)
    ]
    keys = spec.query.model_json_schema()["properties"] if spec.query else {}
    in_query = [{"name": name, "in": "query", "schema": schema} for name, schema in keys.items()]
    done = {spec.media_type: schemas[_answer(spec, handler)]}
    operation: Json = {
        "operationId": "_".join([spec.method.lower(), *re.findall(r"\w+", spec.path)]),
        "summary": handler.__doc__,
        "description": f"The token that it needs: {TOKENS[spec.access]}.",
        "parameters": in_path + in_query,
        "security": [] if spec.access == "public" else [{"token": []}],
        "responses": {
            str(spec.status): {"description": "Done.", "content": done},
            "default": {"description": "An error.", "content": {Route.media_type: schemas[Error]}},
        },
    }
    body = {"requestBody": {"content": {Route.media_type: schemas[spec.body]}}} if spec.body else {}
    return operation | body
