"""An overlay on which the catalogs of deploy/examples run as they would for a user."""

import asyncio
import os
import pwd
import random
import re
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from functools import cache, partial
from ipaddress import ip_address
from pathlib import Path

import psutil

from overlane.testbed.local import LocalAgent, LocalOverlay
from tests.hosting.rig import alive
from tests.support import AgentInThisProcess, eventually, overlane

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "deploy/examples"
ENV = {
    "PATH": "/usr/local/bin:/usr/bin:/bin",  # Debian gives /usr/sbin to root alone
    "PYTHONPATH": f"{ROOT}/agent:{ROOT}/protocol:{sysconfig.get_path('platlib')}",
}


def loopback_address():
    """One that no other test has, so that a recipe's `listen` port is free on it."""
    return "127." + ".".join(str(random.SystemRandom().randrange(2, 255)) for _ in range(3))


def as_user(user):
    entry = pwd.getpwnam(user)
    ids = {"user": entry.pw_uid, "group": entry.pw_gid, "extra_groups": []}
    return {} if entry.pw_uid == os.geteuid() else ids


@cache
def python_of(user):
    """One with which that user can run an agent, if any. Ours may lie in root's home."""
    for python in (sys.executable, "/usr/bin/python3"):
        command = python, "-c", "import overlane.node.agent"
        with suppress(OSError, subprocess.CalledProcessError):
            subprocess.run(command, env=ENV, capture_output=True, check=True, **as_user(user))
            return python
    return None


class Host(LocalAgent):
    """An agent process of the given user. Its servers are offered one folder, `home`."""

    def __init__(self, folder, config, user):
        super().__init__(folder, config)
        self._user = user
        self.home = folder / "home"

    async def _launch(self):
        self.home.mkdir(exist_ok=True)
        self.folder.chmod(0o711)  # root's servers become other users
        for path in (self.folder, self.home, self.folder / "config.json"):
            shutil.chown(path, self._user)
        python = python_of(self._user) if as_user(self._user) else sys.executable
        with (self.folder / "log").open("a") as log:
            self.process = await asyncio.create_subprocess_exec(
                *(python, "-m", "overlane", "agent", "--until-eof"),
                *("--config", self.folder / "config.json"),
                cwd=self.home,
                env=ENV | {"HOME": str(self.home), "TMPDIR": str(self.home)},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **as_user(self._user),
            )

    def servers(self):
        return psutil.Process(self.process.pid).children(recursive=True)


class RecipeOverlay(LocalOverlay):
    """The edges lisbon and rome, and the servers that a test names. Commands go to lisbon."""

    def __init__(self, folder, user):
        def agent(folder, config):
            if config["role"] == "edge":
                return AgentInThisProcess(folder, config)
            return Host(folder, config, user)

        super().__init__(folder, agent)
        self._clients = []

    async def __aexit__(self, *error):
        for client in self._clients:
            with suppress(ProcessLookupError):
                client.terminate()
            await client.wait()
        await super().__aexit__(*error)

    @property
    def hosts(self):
        return [agent for agent in self.agents.values() if isinstance(agent, Host)]

    def address(self, ingress):
        return self[ingress].config["listen_host"]

    async def start_with(self, *hosts, **settings):
        nodes = {name: {"role": "edge"} for name in ("lisbon", "rome")}
        nodes |= {name: {"role": "server", **settings} for name in hosts}
        await self.start_all({k: v | {"listen_host": loopback_address()} for k, v in nodes.items()})
        await self.settled(strict=False)

    async def overlane(self, *words):
        outcome = await overlane(*words, agent=self["lisbon"])
        assert outcome.status == 0, outcome
        return outcome.out

    async def apply(self, recipe, changing=None):
        """Returns once every node knows the service, and has opened its `listen` port."""
        file = EXAMPLES / f"{recipe}.yaml"
        if changing:
            text = re.sub(*changing, file.read_text())
            file = self.folder / file.name
            file.write_text(text)
        await self.overlane("apply", file)
        for name, agent in self.agents.items():
            [service] = await eventually(lambda agent=agent: agent.api.get("/v1/services"))
            assert not service["run"].get("workdir"), "other machines would lack that folder"
            if port := service.get("listen"):
                await eventually(partial(_listens, self.address(name), port))

    async def delete(self, service, keeps=()):
        """Its servers must have kept to loopback, and must leave no process and no file."""
        servers = [server for host in self.hosts for server in host.servers()]
        addresses = {ip for server in servers for ip in _addresses_of(server)}
        assert addresses and all(ip_address(ip).is_loopback for ip in addresses), addresses
        await self.overlane("delete", "service", service)

        async def running():
            return [server for server in servers if alive(server.pid)]

        await eventually(running, lambda left: not left)
        left = [str(x.relative_to(host.home)) for host in self.hosts for x in host.home.rglob("*")]
        assert sorted(left) == list(keeps), left

    async def client(self, program, *words, **env):
        process = await asyncio.create_subprocess_exec(
            *(program, *map(str, words)),
            env={"PATH": os.environ["PATH"], **env},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        return self.adopt(process)

    async def output_of(self, program, *words, **env):
        process = await self.client(program, *words, **env)
        out, _ = await asyncio.wait_for(process.communicate(), 40)
        return out.decode().strip()

    def adopt(self, process):
        self._clients.append(process)
        return process


async def read_until(process, text):
    """All that it prints up to the end of the line that has `text`."""
    out = ""
    with suppress(TimeoutError):
        async with asyncio.timeout(40):
            while text not in out and (line := await process.stdout.readline()):
                out += line.decode()
    assert text in out, f"{text!r} is not in {out!r}"
    return out


async def _listens(*address):
    sockets = await asyncio.to_thread(psutil.net_connections, "tcp4")
    return any(x.laddr == address and x.status == psutil.CONN_LISTEN for x in sockets)


def _addresses_of(process):
    with suppress(psutil.NoSuchProcess):
        return [end.ip for x in process.net_connections() for end in (x.laddr, x.raddr) if end]
    return []
