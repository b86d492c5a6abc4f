"""An overlay of real agent processes on this machine."""

import asyncio
import base64
import json
import secrets
import signal
import sys
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import psutil

from overlane.api.connection import AgentConnection
from overlane.config import environ_without_settings
from overlane.errors import OverlaneError
from overlane.state.store import write_secret
from overlane.testbed.network import EmulatedNetwork, Network
from overlane_protocol.trust.signing import OPERATOR_PREFIX, to_text

T = TypeVar("T")
Settings = Mapping[str, Any]


async def until(condition: Callable[[], Awaitable[T]], what: str, within_s: float = 60) -> T:
    """Waits for a true value, and returns it."""
    deadline = time.monotonic() + within_s
    while not (value := await condition()):
        if time.monotonic() > deadline:
            raise OverlaneError(f"Gave up after {within_s:g} s of waiting for {what}.")
        await asyncio.sleep(0.05)
    return value


class LocalAgent:
    """One agent process, with its folder, its log and a connection to its API."""

    def __init__(self, folder: Path, config: Settings) -> None:
        self.name: str = config["name"]
        self.folder = folder
        self.config = dict(config)
        self.command_prefix: tuple[str, ...] = ()
        self.address = ""
        self.api = AgentConnection("", "")
        self.process: asyncio.subprocess.Process | None = None
        self._orphans: list[psutil.Process] = []

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.returncode is None

    @property
    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")

    async def start(self) -> None:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        (self.folder / "config.json").write_text(json.dumps(self.config))
        addresses = self.folder / str(self.config.get("data_dir", "data")) / "addresses.json"
        addresses.unlink(missing_ok=True)
        await self._launch()

        async def listening() -> bool:
            if not self.running and not addresses.exists():
                raise OverlaneError(f"{self.name} did not start: {self.log.strip()}")
            return addresses.exists()

        await until(listening, f"{self.name} to start", 120)
        found = json.loads(addresses.read_text())
        await self.api.close()
        self.address, self.api = found["bind"], AgentConnection(found["api"], self.config["token"])

    async def _launch(self) -> None:
        command = *self.command_prefix, sys.executable, "-m", "overlane", "agent", "--until-eof"
        with (self.folder / "log").open("a") as log:
            self.process = await asyncio.create_subprocess_exec(
                *command,
                *("--config", "config.json"),
                cwd=self.folder,
                env=environ_without_settings(),
                stdin=asyncio.subprocess.PIPE,  # closes when we die, however we die
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    async def kill(self) -> None:
        """Ends the agent as a crash would. Its instances are left running until `stop`."""
        if self.process is not None and self.running:
            with suppress(psutil.Error, ProcessLookupError):
                self._orphans += psutil.Process(self.process.pid).children(recursive=True)
                self.process.kill()
            await self.process.wait()

    async def stop(self) -> None:
        await self.api.close()
        if self.process is not None and self.running:
            with suppress(ProcessLookupError, TimeoutError):
                self.process.send_signal(signal.SIGCONT)
                self.process.terminate()
                await asyncio.wait_for(self.process.wait(), 15)
            await self.kill()
        for orphan in self._orphans:
            with suppress(psutil.Error):
                orphan.kill()


class LocalOverlay:
    """Starts agents that share a key and a network, and on exit stops them and closes that."""

    def __init__(
        self,
        folder: Path,
        agent_type: type[LocalAgent] = LocalAgent,
        network: Network | None = None,
    ) -> None:
        self.folder = folder
        self.network = network or EmulatedNetwork(folder)
        self._agent_type = agent_type
        self.agents: dict[str, LocalAgent] = {}
        self.token = secrets.token_hex(16)
        self.key = base64.b64encode(secrets.token_bytes(32)).decode()
        self._started = 0

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.gather(*(agent.stop() for agent in self.agents.values()))
        self.network.close()

    def __getitem__(self, name: str) -> LocalAgent:
        return self.agents[name]

    def emulate(
        self,
        rtt_ms: Mapping[str, Mapping[str, float]],
        loss: Mapping[tuple[str, str], float] | None = None,
    ) -> None:
        self.network.set_links(rtt_ms, loss)

    async def start(self, name: str, **settings: object) -> LocalAgent:
        self._started += 1
        config = {
            "name": name,
            "key": self.key,
            "token": self.token,
            "drivers": ["process"],
            "join": [agent.address for agent in self._seeds_for(name)[:3]],
            **self.network.attach(name),
        }
        folder = self.folder / str(self._started)
        agent = self.agents[name] = self._agent_type(folder, config | settings)
        agent.command_prefix = self.network.command_prefix(name)
        await agent.start()
        return agent

    async def start_all(self, settings: Mapping[str, Settings]) -> None:
        """Starts agents in waves, so that each has a running seed that it can reach."""
        waiting = list(settings)
        while waiting:
            wave = [name for name in waiting if self._seeds_for(name)][:4] or waiting[:1]
            waiting = [name for name in waiting if name not in wave]
            starts = (self.start(name, **settings[name]) for name in wave)
            for outcome in await asyncio.gather(*starts, return_exceptions=True):
                if isinstance(outcome, BaseException):
                    raise outcome

    def new_operator_key(self, name: str = "operator") -> str:
        """The path of a file for `operator_key_file`."""
        path = self.folder / f"{name}.key"
        write_secret(path, to_text(OPERATOR_PREFIX, secrets.token_bytes(32)))
        return str(path)

    async def settled(self, *, strict: bool = True) -> None:
        """Waits until every agent sees all the others, and has measured every link accurately.

        Unless `strict`, any measurement will do after 15 s, as the machine may be too busy.
        """
        running = {name: agent for name, agent in self.agents.items() if agent.running}
        pairs = [(a, b) for a in running for b in running if a != b and self.network.linked(a, b)]
        lenient_at = time.monotonic() + (float("inf") if strict else 15)

        async def sees_all(agent: LocalAgent) -> bool:
            members = await agent.api.get("/v1/members")
            if {m["name"] for m in members if m["status"] == "alive" and m["api"]} != set(running):
                return False
            links = {(x["from"], x["to"]): x for x in await agent.api.get("/v1/links")}
            return time.monotonic() > lenient_at or all(
                pair in links and self._is_accurate(pair, links[pair]) for pair in pairs
            )

        for name, agent in running.items():
            await until(partial(sees_all, agent), f"{name} to measure the overlay")

    def _is_accurate(self, pair: tuple[str, str], link: Mapping[str, float]) -> bool:
        true_ms = self.network.rtt_ms.get(pair, 0)
        lossy = self.network.loss.get(pair) or self.network.loss.get(pair[::-1])
        close = abs(link["rtt_ms"] - true_ms) < 4 + 0.05 * true_ms
        return close and bool(lossy or link["loss"] < 0.03)

    def _seeds_for(self, name: str) -> list[LocalAgent]:
        up = (agent for agent in self.agents.values() if agent.running and agent.address)
        return [agent for agent in up if self.network.linked(name, agent.name)]
