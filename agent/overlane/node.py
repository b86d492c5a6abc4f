"""The wiring of one agent. This is the only place where all of its parts meet."""

import asyncio
import itertools
import json
import logging
import random
import secrets
import socket
import time
from contextlib import AsyncExitStack
from importlib.metadata import version

from overlane.api.catalog import CatalogRoutes
from overlane.api.health import HealthRoutes
from overlane.api.lanes import LaneRoutes
from overlane.api.metrics import Metrics
from overlane.api.overlay import OverlayRoutes
from overlane.api.plan import PlanRoutes
from overlane.api.server import Tokens, serve_http
from overlane.catalog import LiveCatalog
from overlane.config import Config, is_wildcard
from overlane.errors import InputError, OverlaneError
from overlane.events import Events
from overlane.hosting.host import Host
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.hosting.machine import Machine
from overlane.hosting.usage import SAMPLE_EVERY_S, UsageReporter
from overlane.lanes.ingress import Ingress
from overlane.lanes.placer import Placer
from overlane.lanes.requests import serve_reservations
from overlane.lanes.reservations import RENEW_EVERY_S, Reservations
from overlane.lanes.tcp import Arrivals, Departures
from overlane.mesh.calls import Calls
from overlane.mesh.emulation import POLL_S, Emulator
from overlane.mesh.gossiper import Gossiper
from overlane.mesh.seeds import Seeds
from overlane.mesh.switch import Switch
from overlane.mesh.udp import UdpPort
from overlane.mesh.view import View
from overlane.model.records import Profile
from overlane.planner.planner import Planner
from overlane.planner.plans import Plans
from overlane.sockets import address_of, bind, bind_both, first_interface, resolve
from overlane.store import Store, write_secret
from overlane.tasks import Tasks
from overlane_protocol.address import join_address, split_address
from overlane_protocol.envelope import SESSION_BYTES
from overlane_protocol.gossip import Gossip
from overlane_protocol.keyring import Keyring

SWEEP_S = 0.25
LEAVE_S = 0.3  # for the last datagrams to get out

log = logging.getLogger(__name__)


async def run_agent(config: Config, stop: asyncio.Event) -> None:
    """Runs until `stop` is set, and then leaves the overlay."""
    async with AsyncExitStack() as stack:
        await _Agent(config, stack).run(stop)


class _Agent:
    """Each step builds one layer from those before it. The stack takes them down in reverse."""

    def __init__(self, config: Config, stack: AsyncExitStack) -> None:
        self.config = config
        self.stack = stack
        self.emulator = Emulator(config.name, config.emulate) if config.emulate else None
        self.tcp, self.udp = map(stack.enter_context, bind_both(config.bind))
        self.http = stack.enter_context(bind(config.api, socket.SOCK_STREAM))
        self.store = Store(config.data_dir)
        stack.callback(self.store.close)
        self.tasks = Tasks()
        self.events = Events()
        self.next_id = itertools.count(secrets.randbits(62) + 1).__next__  # of calls and streams
        self.sections: list[object] = []  # of the HTTP API

    async def run(self, stop: asyncio.Event) -> None:
        await self._mesh()
        await self._catalog()
        self._hosting()
        self._lanes()
        await self._planner()
        await self._api()
        self.port.start()
        self.switch.start(self.tcp)
        self.stack.callback(self.switch.close)
        self.stack.push_async_callback(self._leave)
        self._announce()
        ends = self.tasks.spawn(self.gossiper.run()), self.tasks.spawn(stop.wait())
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        if first := self.gossip.identity.lost_to:
            raise OverlaneError(
                f"The name {first.name!r} belongs to the agent at {first.address}; choose another."
            )
        if not stop.is_set():
            raise OverlaneError("Gossip has stopped; the log has the cause.")

    async def _mesh(self) -> None:
        config, tasks = self.config, self.tasks
        keyring = Keyring(config.cluster_key())
        session = secrets.token_bytes(SESSION_BYTES)
        address = await self._own_address()
        self.gossip = Gossip(
            config.name, address, session, keyring, random.Random(), time.monotonic()
        )
        self.port = UdpPort(self.udp, self.emulator)
        self.stack.callback(self.port.close)
        self.stack.push_async_callback(tasks.cancel)
        self.gossiper = Gossiper(self.gossip, self.port)
        self.view = View(self.gossip, self.events)
        self.gossiper.listeners.append(self.view.gossiped)
        self.switch = Switch(
            self.view, session, keyring, self.emulator, self.gossip.rejected, tasks
        )
        self.view.on_links.append(self.switch.drop_broken)
        self.calls = Calls(self.switch, self.view, self.next_id, tasks)
        if self.emulator:
            tasks.every(POLL_S, self.emulator.poll)
        self.sections.append(OverlayRoutes(self.view))

    async def _catalog(self) -> None:
        self.catalog = LiveCatalog(self.gossip, self.gossiper.flush, self.store, self.events)
        self.gossiper.listeners.append(self.catalog.gossiped)
        await self.catalog.load()
        self.catalog.on_change.append(lambda: self.tasks.spawn(self.catalog.save()))
        self.tasks.every(1, self.catalog.save)
        self.stack.push_async_callback(self.catalog.save)
        self.sections.append(CatalogRoutes(self.catalog, self.view))

    def _hosting(self) -> None:
        config, tasks, machine = self.config, self.tasks, Machine()
        profile = Profile(
            role=config.role,
            labels=config.labels,
            capacity=machine.fill(config.capacity),
            cost=config.cost,
            drivers=config.drivers,
            plans=config.plan.eligible,
            api=self._api_url(),
            version=version("overlane"),
        )
        self.gossiper.publish("profile", profile)
        self.ledger = Ledger(config.name, profile.capacity.limits)
        self.gossip.prober.watched = self.ledger.neighbours.keys()
        instances = Instances(config.name, self.ledger, self.events, tasks)
        self.host = Host(config.name, profile, self.ledger, instances, self.catalog)
        usage = UsageReporter(
            self.ledger,
            instances,
            machine,
            publish=lambda record: self.gossiper.publish("usage", record),
            members=lambda: len(self.gossip.replica.others),
        )
        self.host.on_change = instances.on_change = usage.changed
        usage.changed()
        tasks.every(SAMPLE_EVERY_S, usage.sample)
        tasks.every(SWEEP_S, self.host.sweep)

    def _lanes(self) -> None:
        reservations = Reservations(self.calls, self.catalog.stamp_ms, self.tasks)
        serve_reservations(self.calls, self.host, reservations, self.tasks)
        placer = Placer(self.view, reservations, self.config.nearest)
        departures = Departures(self.switch, self.host.address_for, self.next_id)
        self.arrivals = Arrivals(self.switch, self.host.address_for)
        self.ingress = Ingress(
            self.view, self.catalog, placer, reservations, departures, self.events
        )
        self.tasks.every(RENEW_EVERY_S, reservations.renew)
        self.tasks.every(SWEEP_S, self.ingress.sweep)
        self.sections.append(LaneRoutes(self.ingress))

    async def _planner(self) -> None:
        plans = Plans(self.view, self.calls, self.store, self.gossiper.publish)
        await plans.load()
        planner = Planner(
            self.config.plan,
            self.view,
            self.catalog,
            self.ingress.lanes,
            plans,
            self.calls,
            self.events,
        )
        self.tasks.every(0.5, planner.step)
        self.sections.append(PlanRoutes(plans, planner))

    async def _api(self) -> None:
        metrics = Metrics(
            self.view, self.port, self.switch, self.gossip.rejected, self.ledger, self.ingress
        )
        self.gossiper.on_lag = metrics.loop_lag.observe
        self.sections += metrics, HealthRoutes(self._why_not_ready, self.events)
        tokens = Tokens(self._token(), self.config.secret("client_token"))
        self.runner = await serve_http(self.http, self.sections, tokens)

    def _announce(self) -> None:
        config = self.config
        wildcard = config.advertise is None and is_wildcard(self.udp.getsockname()[0])
        flush = self.gossiper.flush
        seeds = Seeds(
            config.join, self.udp.family, self.gossip, flush, self.store, choose_address=wildcard
        )
        self.tasks.spawn(seeds.run())
        addresses = {"bind": address_of(self.udp), "api": self._api_url()}
        self._write("addresses.json", json.dumps(addresses))
        log.info("%s is up", config.name, extra={"fields": addresses})

    async def _leave(self) -> None:
        await self.runner.cleanup()
        self.arrivals.close()
        await self.ingress.close_all()
        if self.gossip.identity.lost_to is None:
            self.gossip.leave()
            self.gossiper.flush()
            await asyncio.sleep(LEAVE_S)
        log.info("%s has left", self.config.name)

    def _why_not_ready(self) -> str | None:
        rival = self.gossip.identity.rival
        return f"The agent at {rival.address} may have this one's name." if rival else None

    async def _own_address(self) -> str:
        if given := self.config.advertise:
            try:
                return (await resolve(given, self.udp.family))[0]
            except OSError as error:
                raise InputError(f"advertise: cannot resolve {given}: {error.strerror}") from None
        host, port = self.udp.getsockname()[:2]
        return join_address(first_interface(self.udp.family) if is_wildcard(host) else host, port)

    def _api_url(self) -> str:
        host, port = self.http.getsockname()[:2]
        if is_wildcard(host):
            host, _ = split_address(self.gossip.replica.me.address)
        return f"http://{join_address(host, port)}"

    def _token(self) -> str:
        if given := self.config.secret("token"):
            return given
        path = self.config.data_dir / "token"
        if not path.exists() or not path.read_text().strip():
            self._write("token", secrets.token_urlsafe(32) + "\n")
        return path.read_text().strip()

    def _write(self, name: str, text: str) -> None:
        path = self.config.data_dir / name
        try:
            write_secret(path, text)
        except OSError as error:
            raise OverlaneError(f"Cannot write {path}: {error.strerror}.") from None
