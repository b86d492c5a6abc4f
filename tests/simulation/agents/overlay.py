"""Whole agents on simulated machines: `run_agent`, with a real config and a real data folder."""

import asyncio
import json
import logging
import os
import shutil
import sqlite3
import tempfile
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from overlane.api.routes import routes_of
from overlane.config import IDENTITY_FILE, Config
from overlane.node import agent as wiring
from overlane.state.store import FILE_NAME
from overlane_protocol.messages import Entry, Status
from tests.simulation.agents.machine import Machine
from tests.simulation.agents.system import simulated_system
from tests.simulation.network import Network
from tests.simulation.world import KEYRING

PORT = 7600
IN_MEMORY = "/dev/shm"  # where a sync costs nothing


class Agent:
    """One run of an agent. Once it is `up`, it has the layers that the product has wired."""

    def __init__(self, machine, settings):
        self.machine, self.name, self.settings = machine, machine.name, settings
        self.folder = settings["data_dir"]
        self.mesh = self.hosting = self.lanes = self.routes = None
        self.started_at = machine.network.now
        self.stopping = asyncio.Event()
        self.crashed = False
        self.main = self.spawn(wiring.run_agent(Config.model_validate(settings), self.stopping))
        machine.agent = self

    @property
    def running(self):
        return not (self.crashed or self.main.done())

    @property
    def up(self):
        return self.running and self.routes is not None and not self.stopping.is_set()

    @property
    def alive(self):
        """The names of the members that it holds to be alive."""
        members = self.mesh.gossip.replica.members.values()
        return {member.name for member in members if member.status is Status.ALIVE}

    def spawn(self, work):
        return self.machine.loop.create_task(work)

    async def request(self, method, path, body=None, **names):
        """Calls the route's handler, as the HTTP server would once it had checked the token."""

        async def read():
            return json.dumps(body or {}).encode()

        host = self.machine.host
        request = SimpleNamespace(
            match_info=names,
            headers={},
            remote=host,
            read=read,
            get_extra_info=lambda name: (host, PORT + 1),
        )
        route, handler = self.routes[method, path]
        return await handler(request, **({"query": route.query()} if route.query else {}))

    def crash(self, *, silent):
        self.crashed = True
        self.machine.crash(silent=silent)

    def pause(self, seconds):
        self.machine.loop.frozen = True
        network = self.machine.network
        network.at(network.now + seconds, lambda: self.crashed or self.machine.loop.thaw())

    def stored(self):
        """The catalog on its disk, by key."""
        with closing(sqlite3.connect(self.folder / FILE_NAME)) as store:
            return {row[0]: Entry(*row) for row in store.execute("SELECT * FROM catalog")}


class Overlay(Network):
    """Starts agents, and keeps the latest run of each."""

    def __init__(self, seed, folder, **conditions):
        super().__init__(seed, **conditions)
        self.folder = folder
        self.agents = {}  # by name
        self.runs = []  # of all agents, the former ones too
        self.machines = {}  # by host
        self.started = {}  # every server that there has been, by id
        self.log = []  # all that the agents have logged, and all that was done to them
        self.on_wired = lambda agent: None

    def up(self):
        return [agent for agent in self.agents.values() if agent.up]

    def note(self, text):
        self.log.append(f"{self.now:10.6f} {text}")

    def start(self, name, **settings):
        place = self.random.random(), self.random.random()
        return self._boot(Machine(self, name, self.new_host(), place), settings, None, ())

    def restart(self, agent, *, keep_store=True, keep_address=True, **settings):
        """The file `identity` outlives the store."""
        former = agent.machine
        agent.crash(silent=True)
        host = former.host if keep_address else self.new_host()
        machine = Machine(self, agent.name, host, former.place)
        files = os.listdir(agent.folder) if agent.folder.exists() else ()  # noqa: PTH208
        kept = [name for name in files if keep_store or name == IDENTITY_FILE]
        return self._boot(machine, agent.settings | settings, agent.folder, kept)

    def converged(self):
        agents = self.agents.values()
        if not all(agent.up and agent.alive == self.agents.keys() for agent in agents):
            return False
        return len({agent.mesh.gossip.replica.digest.summary for agent in agents}) == 1

    def knows_all_links(self):
        others = len(self.agents) - 1
        graphs = (agent.mesh.view.graph for agent in self.agents.values())
        return all(len(graph.get(name, ())) == others for graph in graphs for name in self.agents)

    def _boot(self, machine, settings, former_folder, kept):
        """It gets a copy of the folder, as a run that has crashed still has its files open."""
        folder = self.folder / str(len(self.runs))
        folder.mkdir()
        for name in kept:
            shutil.copy(former_folder / name, folder)
        others = [agent for agent in self.agents.values() if agent.name != machine.name]
        settings = settings | {
            "name": machine.name,
            "bind": f"{machine.host}:{PORT}",
            "join": [agent.settings["bind"] for agent in others],
            "key": KEYRING.primary.reveal(),
            "data_dir": folder,
            "drivers": ["process"],
            "plan": {"eligible": False},  # a plan takes a real child process
        }
        agent = self.agents[machine.name] = Agent(machine, settings)
        self.runs.append(agent)
        return agent


class _Log(logging.Handler):
    def __init__(self, overlay):
        super().__init__()
        self._overlay = overlay

    def emit(self, record):
        loop = asyncio.get_running_loop()
        self._overlay.note(f"{loop.machine.name}: {record.getMessage()}")
        if record.exc_info:
            loop.failures.append((record.getMessage(), record.exc_info[1]))


def _keeping_layers(wire_routes):
    def wire(base, mesh, hosting, lanes, *others):
        machine = asyncio.get_running_loop().machine
        machine.agent.mesh, machine.agent.hosting, machine.agent.lanes = mesh, hosting, lanes
        machine.network.on_wired(machine.agent)
        return wire_routes(base, mesh, hosting, lanes, *others)

    return wire


async def _keep_routes(base, groups):
    agent = asyncio.get_running_loop().machine.agent
    agent.routes = {(x.method, x.path): (x, handler) for x, handler in routes_of(groups)}
    return SimpleNamespace(cleanup=lambda: asyncio.sleep(0))


@contextmanager
def simulated_overlay(seed, **conditions):
    with ExitStack() as stack:
        parent = IN_MEMORY if os.access(IN_MEMORY, os.W_OK) else None
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="overlane-", dir=parent))
        overlay, logger = Overlay(seed, Path(folder), **conditions), logging.getLogger("overlane")
        stack.enter_context(simulated_system())
        routes = _keeping_layers(wiring.wire_routes)
        stack.enter_context(patch.multiple(wiring, wire_routes=routes, wire_http=_keep_routes))
        stack.enter_context(patch.multiple(logger, handlers=[_Log(overlay)], propagate=False))
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.INFO)
        try:
            yield overlay
        finally:
            for agent in overlay.runs:
                agent.crash(silent=True)
                agent.machine.loop.unwind()
