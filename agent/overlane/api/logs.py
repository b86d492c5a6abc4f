"""The route that gathers what a service's instances have printed, wherever they ran."""

import asyncio
import heapq
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated

from aiohttp import web
from pydantic import BaseModel, Field

from overlane.api.routes import SSE, SSE_KEEPALIVE, route, start_event_stream
from overlane.errors import OverlaneError, UnreachableError
from overlane.hosting.log_store import LogStore
from overlane.hosting.logs import Logs as InstanceLogs
from overlane.mesh.view import View
from overlane.model.base import Amount, Model, Whole
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls, revisions
from overlane_protocol.calls.instances import (
    InstanceLogEntry,
    InstanceLogQuery,
    LogEntry,
    LogQuery,
    LogSource,
)

DEFAULT_LINES = 200
MAX_LINES = 10_000  # bounds the size of one answer
POLL_INTERVAL_S = 0.25  # while following; each poll is a call to every node that runs the service
MAX_CONCURRENT_CALLS = 32  # bounds the answers that are in memory at once


class LinesQuery(Model):
    """Whose lines to give, and how many."""

    node: str | None = None
    instance: Annotated[Whole, Field(ge=1)] | None = None
    lines: Whole = DEFAULT_LINES


class LogLine(Model):
    """A line of an instance's log, as the API gives it."""

    node: str
    instance: Whole
    """Its number among the service's instances on that node, from 1."""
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

    def __init__(
        self, logs: InstanceLogs, store: LogStore, catalog: LiveCatalog, view: View, rpc: Rpc
    ) -> None:
        self._logs = logs
        self._store = store
        self._catalog = catalog
        self._view = view
        self._rpc = rpc
        rpc.serve(calls.TAIL_LOG, self._tail_for_older)
        rpc.serve(calls.TAIL_INSTANCE_LOGS, self._tail)

    @route("GET", "/v1/services/{name}/logs")
    async def logs(self, request: web.Request, query: LinesQuery) -> Logs:
        """The latest lines that the service's instances printed, oldest first."""
        logs = await self._gather(*self._call_for(request, query), {})
        if why := logs.unreachable.get(query.node or ""):
            raise UnreachableError(f"There are no logs to show: {why}.")
        return logs

    @route("GET", "/v1/services/{name}/logs/stream", answer=LogLine, media_type=SSE)
    async def stream(self, request: web.Request, query: LinesQuery) -> web.StreamResponse:
        """Server-sent events: the latest lines and then each new one, until the service goes."""
        call, nodes = self._call_for(request, query)
        response = await start_event_stream(request)
        service, cursors = call.service, dict[str, int]()
        with suppress(ConnectionError):
            while service in self._catalog.services:
                logs = await self._gather(call, nodes, cursors)
                events = "".join(f"data: {line.model_dump_json()}\n\n" for line in logs.lines)
                await response.write(events.encode() or SSE_KEEPALIVE)
                await asyncio.sleep(POLL_INTERVAL_S)
                call = call._replace(lines=MAX_LINES)
                if query.node is None:
                    present = self._view.present()
                    nodes = [
                        x.name for x in present if x.name in cursors or service in x.usage.instances
                    ]
        return response

    def _call_for(
        self, request: web.Request, query: LinesQuery
    ) -> tuple[InstanceLogQuery, list[str]]:
        """What to ask, and which nodes."""
        service = self._catalog.service(request.match_info["name"]).name
        nodes = [x.name for x in self._view.present() if x.profile and x.profile.role == "server"]
        if query.node:
            nodes = [self._view.node(query.node).name]
        return InstanceLogQuery(service, min(query.lines, MAX_LINES), 0, query.instance), nodes

    async def _gather(
        self, query: InstanceLogQuery, nodes: Iterable[str], cursors: dict[str, int]
    ) -> Logs:
        """The last lines after each node's stamp in `cursors`, which it advances."""
        count = query.lines
        logs, slots = Logs(lines=[], unreachable={}), asyncio.Semaphore(MAX_CONCURRENT_CALLS)

        async def fetch(node: str) -> None:
            try:
                async with slots:
                    after_ns = cursors.get(node, 0)
                    rows = await self._ask(
                        node, query._replace(lines=max(count, 1), after_ns=after_ns)
                    )
            except OverlaneError as error:
                logs.unreachable[node] = str(error)
                return
            if rows:
                cursors[node] = rows[-1].stamp_ns
            lines = [
                LogLine(
                    node=node,
                    instance=r.instance,
                    time=r.stamp_ns / 1e9,
                    source=r.source,
                    text=r.text,
                )
                for r in rows
            ]
            merged = list(heapq.merge(logs.lines, lines, key=lambda line: line.time))
            logs.lines = merged[-count:] if count else []

        await asyncio.gather(*map(fetch, nodes))
        return logs

    async def _ask(self, node: str, query: InstanceLogQuery) -> tuple[InstanceLogEntry, ...]:
        member = self._view.nodes.get(node)
        if member and member.speaks(revisions.SEVERAL_INSTANCES):
            return await self._rpc.call(node, calls.TAIL_INSTANCE_LOGS, query)
        rows = await self._rpc.call(node, calls.TAIL_LOG, LogQuery(*query[:3]))
        return tuple(InstanceLogEntry(*row, 1) for row in rows if query.instance in (None, 1))

    async def _tail(self, caller: str, query: InstanceLogQuery) -> tuple[InstanceLogEntry, ...]:
        count = min(query.lines, MAX_LINES)
        if rows := self._logs.tail(query.service, count, query.after_ns, query.instance):
            await self._store.catch_up()
        return tuple(rows)

    async def _tail_for_older(self, caller: str, query: LogQuery) -> tuple[LogEntry, ...]:
        rows = await self._tail(caller, InstanceLogQuery(*query, None))
        return tuple(LogEntry(*row[:3]) for row in rows)
