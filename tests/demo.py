"""Runs `overlane demo`, and checks the steps that it shows on either network."""

import asyncio
import os
import re
import shlex
import signal
import sys
from contextlib import asynccontextmanager, suppress
from subprocess import PIPE

import aiohttp
import psutil

from overlane.testbed.local import until
from tests.support import spawn_overlane


class Demo:
    def __init__(self, process, folder):
        self.process, self.folder, self.out = process, folder, ""

    async def read_until(self, text):
        try:
            self.out += (await self.process.stdout.readuntil(text.encode())).decode()
        except asyncio.IncompleteReadError as error:
            out = self.out + error.partial.decode() + (await self.process.stderr.read()).decode()
            raise AssertionError(out) from None

    def step(self, title):
        return re.search(rf"^\d+\. [^\n]*{title}.*?(?=^\d+\. |\Z)", self.out, re.M | re.S)[0]

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    async def end(self, number):
        """Signals it, checks that it leaves no process, file or error, and returns its status."""
        started = self.descendants()
        self.process.send_signal(number)
        _, errors = await self.process.communicate()

        async def gone():
            return not any(map(is_alive, started))

        await until(gone, "the demo's processes to end", 30 if number == signal.SIGKILL else 0)
        cwds = (process.info["cwd"] or "" for process in psutil.process_iter(["cwd"]))
        assert [cwd for cwd in cwds if cwd.startswith(str(self.folder))] == []
        assert not errors, errors.decode()
        assert list(self.folder.iterdir()) == []
        return self.process.returncode


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@asynccontextmanager
async def running_demo(tmp_path, *flags):
    (folder := tmp_path / "tmp").mkdir()
    process = await spawn_overlane("demo", *flags, env={"TMPDIR": str(folder)})
    try:
        yield Demo(process, folder)
    finally:
        if process.returncode is None:
            process.terminate()
            await process.communicate()


def assert_common_steps(demo):
    """For the built-in cities, of which it takes four or more."""
    assert "Absent" not in demo.out
    room = demo.step("the same room")
    host = re.search(r"`final` has 2 lanes, in one instance on (\S+)\.\n", room)[1]
    assert len(re.findall(rf"^   (?:\S+ > )*{host}: [\d.]+ ms", room, re.M)) == 2
    direct, relayed = (
        float(re.search(rf"{way}:.*: ([\d.]+) ms", demo.out)[1]) for way in ("Direct", "Relayed")
    )
    assert relayed < 190 <= direct
    assert "The same connection answers" in demo.out and "was rerouted" in demo.out
    before, after = map(int, re.findall(r"lanes refused \((\d+)%\)", demo.out))
    assert "resize-lease" in demo.out and before > 30 and after < before / 3

    rollout, lock = demo.step("canary"), demo.step("locked")
    hosts = re.search(r"`shop` runs on (.+?)\. ", rollout)[1]
    [canary] = re.findall(r"it has failed on (\S+):\n.*No module named", rollout)
    assert {canary} < set(hosts.split(", ")) and f"still serves on {hosts}." in rollout
    assert "Only an operator may do this" in lock
    assert re.search(r"(\d+) nodes have certificates.*all \1 members have dropped it", lock, re.S)
    for step in rollout, lock:
        assert re.search(r"got ([1-9]\d*) of \1 echoes", step), step


async def assert_usable_as_printed(demo):
    """Opens the page, and types the commands into one shell."""
    page = re.search(r"http://127\.0\.0\.1:\d+/#token=\w+", demo.out)[0]
    async with aiohttp.ClientSession() as session, session.get(page) as answer:
        assert "<title>Overlane" in await answer.text()
    *commands, connect = re.findall(r"^  (\S.*)", demo.out.partition("try:")[2], re.M)
    script = "\n".join([*commands, f"exec {connect}\n"])
    script = re.sub(r"\boverlane ", f"{shlex.quote(sys.executable)} -m overlane ", script)
    shell = await asyncio.create_subprocess_exec(
        "bash", "-e", stdin=PIPE, stdout=PIPE, start_new_session=True
    )
    try:
        shell.stdin.write(script.encode())
        out = (await shell.stdout.readuntil(b"Ctrl-C closes the lane")).decode()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGTERM)
        await shell.communicate(b"")
    for expected in ("final", "resize-lease", "shop: done", "operator", "echo is on 127.0.0.1:"):
        assert expected in out
