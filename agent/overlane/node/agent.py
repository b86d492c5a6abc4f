"""One agent, from start to leave."""

import asyncio
import json
import logging
from contextlib import AsyncExitStack

from overlane.config import Config
from overlane.errors import OverlaneError
from overlane.node.api import wire_dns, wire_http, wire_metrics, wire_routes
from overlane.node.api_address import local_api_url
from overlane.node.base import Base
from overlane.node.counters import wire_counters
from overlane.node.hosting import wire_hosting
from overlane.node.lanes import wire_lanes, wire_traffic
from overlane.node.mesh import Mesh, open_mesh, wire_mesh
from overlane.node.planner import wire_planner
from overlane.node.trust import wire_trust
from overlane.runtime.logs import flush_logs

LEAVE_S = 0.3  # for the last datagrams to get out

log = logging.getLogger(__name__)


async def run_agent(config: Config, stop: asyncio.Event) -> None:
    """Runs until `stop` is set, and then leaves the overlay."""
    async with AsyncExitStack() as stack:
        stack.push_async_callback(asyncio.to_thread, flush_logs)  # before any last error message
        base = Base(config, stack)
        mesh = await wire_mesh(base)
        hosting = await wire_hosting(base, mesh)
        traffic = wire_traffic(base, mesh, hosting)
        lanes = wire_lanes(base, mesh, hosting, traffic)
        wire_counters(base, mesh, hosting, lanes)
        planning = await wire_planner(base, mesh, hosting, lanes)
        metrics = wire_metrics(base, mesh, hosting, traffic, lanes, planning.plans)
        routes = wire_routes(base, mesh, hosting, lanes, planning)
        trust = wire_trust(base, mesh, planning.planner)
        wire_dns(base, mesh, lanes.service_listeners)
        http = await wire_http(base, [*routes, trust, metrics])
        open_mesh(base, mesh)
        stack.push_async_callback(_leave, mesh)
        stack.push_async_callback(lanes.close)
        stack.push_async_callback(http.cleanup)

        addresses = base.addresses | {"api": local_api_url(base)}
        try:
            base.write("addresses.json", json.dumps(addresses))
        except OverlaneError as error:  # only a convenience, and a full disk must not stop lanes
            log.warning("%s", error)
        log.info("%s is up", base.config.name, extra={"fields": addresses})
        ends = base.tasks.spawn(mesh.gossip_loop.run()), base.tasks.spawn(stop.wait())
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        if why := mesh.gossip.why_out:
            raise OverlaneError(why)
        if not stop.is_set():
            raise OverlaneError("Gossip has stopped; the log has the cause.")


async def _leave(mesh: Mesh) -> None:
    if mesh.gossip.why_out is None:
        mesh.gossip.leave()
        mesh.gossip_loop.flush()
        await asyncio.sleep(LEAVE_S)
    log.info("%s has left", mesh.view.name)
