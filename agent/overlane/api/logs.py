"""The route that gathers what a service's instances have printed, wherever they ran."""

import asyncio
import heapq
from collections.abc import Iterable
from contextlib import suppress

from aiohttp import web
from pydantic import BaseModel

from overlane.api.routes import SSE_KEEPALIVE, route, start_event_stream
from overlane.errors import InputError, OverlaneError, UnreachableError
from overlane.hosting.logs import Logs as InstanceLogs
from overlane.mesh.view import View
from overlane.model.base import Amount, Model
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls import LogEntry, LogQuery, LogSource

DEFAULT_LINES = 200
MAX_LINES = 10_000  # bounds the size of one answer
POLL_INTERVAL_S = 0.25  # while following; each poll is a call to every node that runs the service
MAX_CONCURRENT_CALLS = 32  # bounds the answers that are in memory at once


class LogLine(Model):
    """A line of an instance's log, as the API gives it."""

    node: str
    time: Amount
    """Seconds since 1970, by that node's clock."""
    source: LogSource
    text: str


class Logs(BaseModel):
    """A service's log lines from all nodes, and the nodes that could not be read."""

    lines: list[LogLine]
    unreachable: dict[str, str]  # why, by node


class LogRoutes:
    """Serves a service's logs by calling each node, and answers those calls for this node."""

    def __init__(self, logs: InstanceLogs, catalog: LiveCatalog, view: View, rpc: Rpc) -> None:
        self._logs = logs
        self._catalog = catalog
        self._view = view
        self._rpc = rpc
        rpc.serve(calls.TAIL_LOG, self._tail)

    @route("GET", "/v1/services/{name}/logs", query={"node": "string", "lines": "integer"})
    async def logs(self, request: web.Request) -> Logs:
        """The latest lines that the service's instances printed, oldest first."""
        service, nodes, count = self._parse_query(request)
        logs = await self._gather(service, nodes, count, {})
        if why := logs.unreachable.get(request.query.get("node", "")):
            raise UnreachableError(f"There are no logs to show: {why}.")
        return logs

    @route("GET", "/v1/services/{name}/logs/stream", query={"node": "string", "lines": "integer"})
    async def stream(self, request: web.Request) -> web.StreamResponse:
        """Server-sent events: the latest lines and then each new one, until the service goes."""
        service, nodes, count = self._parse_query(request)
        response = await start_event_stream(request)
        cursors: dict[str, int] = {}
        with suppress(ConnectionError):
            while service in self._catalog.services:
                logs = await self._gather(service, nodes, count, cursors)
                events = "".join(f"data: {line.model_dump_json()}\n\n" for line in logs.lines)
                await response.write(events.encode() or SSE_KEEPALIVE)
                await asyncio.sleep(POLL_INTERVAL_S)
                count = MAX_LINES
                if "node" not in request.query:
                    present = self._view.present()
                    nodes = [
                        x.name for x in present if x.name in cursors or service in x.usage.instances
                    ]
        return response

    def _parse_query(self, request: web.Request) -> tuple[str, list[str], int]:
        service = self._catalog.service(request.match_info["name"]).name
        text = request.query.get("lines", str(DEFAULT_LINES))
        if not (text.isdecimal() and len(text) < 10):
            raise InputError(f"the request: lines: expected a whole number, got {text!r:.60}")
        nodes = [x.name for x in self._view.present() if x.profile and x.profile.role == "server"]
        if "node" in request.query:
            nodes = [self._view.node(request.query["node"]).name]
        return service, nodes, min(int(text), MAX_LINES)

    async def _gather(
        self, service: str, nodes: Iterable[str], count: int, cursors: dict[str, int]
    ) -> Logs:
        """The last `count` lines after each node's stamp in `cursors`, which it advances."""
        logs, slots = Logs(lines=[], unreachable={}), asyncio.Semaphore(MAX_CONCURRENT_CALLS)

        async def fetch(node: str) -> None:
            try:
                async with slots:
                    query = LogQuery(service, max(count, 1), cursors.get(node, 0))
                    rows = await self._rpc.call(node, calls.TAIL_LOG, query)
            except OverlaneError as error:
                logs.unreachable[node] = str(error)
                return
            if rows:
                cursors[node] = rows[-1].stamp_ns
            lines = [
                LogLine(node=node, time=r.stamp_ns / 1e9, source=r.source, text=r.text)
                for r in rows
            ]
            merged = list(heapq.merge(logs.lines, lines, key=lambda line: line.time))
            logs.lines = merged[-count:] if count else []

        await asyncio.gather(*map(fetch, nodes))
        return logs

    def _tail(self, caller: str, query: LogQuery) -> tuple[LogEntry, ...]:
        return tuple(self._logs.tail(query.service, min(query.lines, MAX_LINES), query.after_ns))
