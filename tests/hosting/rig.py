"""One node's instances, with real backends and no overlay around them."""

import asyncio
import math
import socket
import sys
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

import psutil

from overlane.config import Config
from overlane.files.validation import parse
from overlane.hosting.diagnosis import AgentPorts
from overlane.hosting.drivers import Drivers
from overlane.hosting.instances import Instances
from overlane.hosting.ledger import Ledger
from overlane.hosting.logs import Logs
from overlane.hosting.secret_files import SecretFiles
from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.runtime.events import EventLog
from overlane.runtime.sockets import family_of
from overlane.runtime.tasks import Tasks
from overlane.state.store import Store
from overlane_protocol.address import split_address
from tests.support import exchange

SERVER = Path(__file__).with_name("server.py")
COMMAND = [sys.executable, "-IS", "-u", str(SERVER)]


def server(**env):
    return {"command": COMMAND, "env": {name: str(value) for name, value in env.items()}}


async def soon(condition):
    async with asyncio.timeout(40):
        while not (answer := condition()):
            await asyncio.sleep(0.01)
    return answer


async def ask(address):
    """The version and pid of the server there."""
    version, pid, _ = (await exchange(address, b"hi\n")).split()
    return version.decode(), int(pid)


async def ask_by_udp(address):
    with socket.socket(family_of(split_address(address)[0]), socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.connect(split_address(address))
        sock.send(b"hi")
        return await asyncio.wait_for(asyncio.get_running_loop().sock_recv(sock, 100), 20)


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def leases_of(mbps):
    return SimpleNamespace(capacity_mbps=lambda peer: mbps, count_lane=lambda *_: None)


class Rig:
    def __init__(self, folder, drivers):
        self.store, self.tasks, self.events = Store(folder), Tasks(), EventLog()
        self.ledger = Ledger("here", Resources(4, 1000), leases_of(math.inf))
        self.secrets_dir = folder / "secrets"
        config = Config(key="A" * 43 + "=", data_dir=folder, secrets_dir=self.secrets_dir)
        self.drivers = Drivers(
            "here",
            drivers,
            SecretFiles(config),
            AgentPorts({}, lambda port: []),
            self.store,
            self.tasks,
        )
        self.instances = Instances(
            "here", self.drivers, self.ledger, Logs(), self.events, self.tasks
        )
        self.services, self.stopped = {}, []
        self.keep_idle = False
        self.instances.stopped.subscribe(self.stopped.append)
        self.tasks.every(0.02, self.sweep)

    def sweep(self):
        self.instances.sweep(self.services, lambda service: self.keep_idle)

    def declare(self, run, **terms):
        terms = {"name": "s", "run": run, "instance": {"memory_mib": 100}} | terms
        self.services["s"] = parse(Service, terms, "the test")
        return self.services["s"]

    async def start(self, run, **terms):
        instance = self.instances.start(self.declare(run, **terms))
        await instance.ready()
        return instance

    @property
    def report(self):
        return self.instances.reports().get("s")

    @property
    def printed(self):
        return [x.text for x in self.instances.logs.tail("s", 1000) if x.source == "instance"]


@asynccontextmanager
async def rigged(folder, drivers=("process",)):
    """Whatever a test does, nothing may be left of it."""
    me = psutil.Process()
    children, descriptors = set(me.children()), me.num_fds()
    rig = Rig(folder, drivers)
    try:
        yield rig
    finally:
        await rig.instances.close()
        await rig.tasks.cancel()
        registry = await rig.store.documents("processes")
        rig.store.close()
    assert not registry
    assert not any(rig.ledger.reserved)
    assert set(me.children()) <= children
    await soon(lambda: me.num_fds() <= descriptors)
