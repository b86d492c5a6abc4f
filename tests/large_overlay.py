"""One whole agent whose view holds hundreds of members, which exist only as their records."""

import asyncio
import secrets
import socket
import time
from contextlib import AsyncExitStack, asynccontextmanager
from random import Random

from overlane.api.connection import AgentConnection
from overlane.config import Config
from overlane.model.base import compact
from overlane.model.catalog import Lease, Service
from overlane.node.api import wire_http, wire_metrics, wire_routes
from overlane.node.api_address import local_api_url
from overlane.node.base import Base
from overlane.node.counters import wire_counters
from overlane.node.hosting import wire_hosting
from overlane.node.lanes import wire_lanes, wire_traffic
from overlane.node.mesh import wire_mesh
from overlane.node.planner import wire_planner
from overlane.runtime.slices import in_slices
from overlane.runtime.sockets import address_of
from overlane_protocol import codec, link
from overlane_protocol.envelope import SESSION_BYTES
from overlane_protocol.messages import Member, Record, Status
from tests.loop_watch.step_watch import WATCHED, WIRING

KEY = "a2tra2tra2tra2tra2tra2tra2tra2tra2tra2tra2s="
LINKS_OF_A_NODE = 24  # as many as an agent publishes in a large overlay


class LargeOverlay:
    """The agent is named `me`. Gossip does not run, so the members stay as they are put."""

    def __init__(self, base, mesh, hosting, lanes, planner, closed_port):
        self.base, self.hosting, self.lanes, self.planner = base, hosting, lanes, planner
        self.mesh, self.view, self.catalog = mesh, mesh.view, mesh.catalog
        self.api = AgentConnection(local_api_url(base), "token")
        self.names = []
        self.random = Random(1)
        self._closed_port = closed_port
        self._counter = 0

    async def add_nodes(self, count, **profile):
        names = [f"n{len(self.names) + i}" for i in range(count)]
        self.names += names
        async for name in in_slices(names):
            self.set_status(name, Status.ALIVE)
            capacity = {"cpu": 8, "memory_mib": 8192}
            self.publish(name, "profile", {"capacity": capacity, "drivers": ["process"], **profile})
            self.publish_links(name)

    def set_status(self, name, status):
        replica = self.mesh.gossip.replica
        new = Member(name, secrets.token_bytes(SESSION_BYTES), 0, 0, status, self._closed_port)
        replica.put_member(member := replica.members.get(name, new)._replace(status=status))
        self.mesh.gossip.traversal.member_changed(member, 0)
        self.mesh.gossip_loop.flush()

    def publish(self, name, section, value):
        replica, self._counter = self.mesh.gossip.replica, self._counter + 1
        payload = value if isinstance(value, bytes) else codec.pack(value)
        session = replica.members[name].session
        replica.put_record(Record(name, session, section, self._counter, payload))
        self.mesh.gossip_loop.flush()

    def publish_links(self, name):
        peers = self.random.sample([*self.names, "me"], min(LINKS_OF_A_NODE, len(self.names)))
        links = {peer: link.Quality(self.random.uniform(5, 200), 0) for peer in peers}
        self.publish(name, link.SECTION, link.encode_links(links))

    async def declare(self, services=(), leases=()):
        """As if they came by gossip."""
        models = (
            model.model_validate(plain)
            for model, plains in ((Service, services), (Lease, leases))
            for plain in plains
        )
        await self._put((model.key, codec.pack(compact(model))) for model in models)

    async def delete(self, keys):
        await self._put((key, None) for key in keys)

    async def _put(self, payloads):
        gossip = self.mesh.gossip
        async for key, payload in in_slices(payloads):
            entry = gossip.stamp_entry(key, payload, time.time() * 1000)
            gossip.replica.entries.put(entry)
        self.mesh.gossip_loop.flush()
        await self.catalog.catch_up(key, entry.stamp_ms, 60)


@asynccontextmanager
async def large_overlay(folder, **settings):
    ports = {"bind": "127.0.0.1:0", "api": "127.0.0.1:0"}
    config = Config(name="me", key=KEY, token="token", data_dir=folder, **ports, **settings)
    async with AsyncExitStack() as stack:
        closed = stack.enter_context(socket.socket())  # it never listens, so calls are refused
        closed.bind(("127.0.0.1", 0))
        WIRING.add(asyncio.current_task())
        unwatched = WATCHED.set(True)  # the tasks and callbacks made here are the agent's
        base = Base(config, stack)
        mesh = await wire_mesh(base)
        hosting = await wire_hosting(base, mesh)
        traffic = wire_traffic(base, mesh, hosting)
        lanes = wire_lanes(base, mesh, hosting, traffic)
        wire_counters(base, mesh, hosting, lanes)
        planning = await wire_planner(base, mesh, hosting, lanes)
        metrics = wire_metrics(base, mesh, hosting, traffic, lanes, planning.plans)
        routes = wire_routes(base, mesh, hosting, lanes, planning)
        stack.push_async_callback((await wire_http(base, [*routes, metrics])).cleanup)
        WATCHED.reset(unwatched)
        overlay = LargeOverlay(base, mesh, hosting, lanes, planning.planner, address_of(closed))
        stack.push_async_callback(overlay.api.close)
        yield overlay
