"""The Docker driver against a mock of the Engine API, so that aiodocker runs where no engine does.

tests/containers has the same subjects with a real engine.
"""

import asyncio
import base64
import gc
import json
import logging
import struct
import tempfile

import pytest
from aiohttp import web

from overlane.doctor.environment import check_drivers
from overlane.errors import RefusedError
from overlane.testbed.echo import echo_stream
from tests.hosting.rig import rigged, soon
from tests.hosting.test_docker_credentials import basic, configure
from tests.support import exchange

RUN = {"image": "echo:1", "port": 8000}


def answer(*values, status=200):
    body = "".join(json.dumps(value) + "\n" for value in values).encode()
    return web.Response(body=body, status=status, content_type="application/json")


class MockEngine:
    """Has one container at a time, which is an echo server on its published port."""

    def __init__(self):
        self.images, self.calls, self.config = set(), [], None
        self.check_status, self.auth = 0, None
        self._server, self._exited = None, asyncio.Event()

    async def handle(self, request):
        words = request.path.removeprefix("/v1.43").strip("/").split("/")
        self.calls.append((request.method, words[-1], dict(request.query)))
        match request.method, *words:
            case "GET", "version":
                return answer({"ApiVersion": "1.43", "Version": "24.0.0"})
            case "GET", "info":
                return answer({"NCPU": 2, "ServerVersion": "24.0.0"})
            case "GET", "images", image, "json" if image in self.images:
                return answer({})
            case "POST", "images", "create":
                self.auth = request.headers.get("X-Registry-Auth")
                return self._pull(request.query["fromImage"])
            case "GET", "containers", "json":
                return answer([])
            case "POST", "containers", "create":
                self.config, self._exited = await request.json(), asyncio.Event()
                return answer({"Id": "c1"}, status=201)
            case "GET", "containers", _, "json":
                state = {"State": {"Pid": 0, "OOMKilled": False}, "HostConfig": {}}
                return answer({"Id": "c1", "Config": {"Tty": False}} | state)
            case "POST", "containers", _, "attach":
                return await self._stream(request, b"started\n", until_exit=True)
            case "POST", "containers", _, "start":
                (published,) = self.config["HostConfig"]["PortBindings"]["8000/tcp"]
                address = published["HostIp"], published["HostPort"]
                self._server = await asyncio.start_server(echo_stream, *address)
            case "POST", "containers", _, "update":
                self.config["HostConfig"] |= await request.json()
                return answer({})
            case "POST", "containers", _, "wait":
                await self._exited.wait()
                return answer({"StatusCode": 3})
            case "POST", "containers", _, "exec":
                return answer({"Id": "e1"}, status=201)
            case "POST", "exec", _, "start":
                return await self._stream(request, b"checked\n", until_exit=False)
            case "GET", "exec", _, "json":
                state = {"Running": False, "ExitCode": self.check_status}
                return answer(state | {"ProcessConfig": {"tty": False}})
            case ("POST", "containers", _, "stop") | ("DELETE", "containers", _):
                self.exit()
            case _:
                return answer({"message": "no such object"}, status=404)
        return web.Response(status=204)

    def exit(self):
        self._server.close()
        self._exited.set()

    def _pull(self, image):
        """A pull that fails half way has already answered 200."""
        if image.startswith("denied"):
            return answer({"message": "access denied"}, status=403)
        progress = [{"status": "Pulling"}]
        if image.startswith("broken"):
            progress.append({"error": "no space left", "errorDetail": {"message": "no space left"}})
        else:
            self.images.add(image)
        return answer(*progress)

    async def _stream(self, request, output, until_exit):
        """The engine takes over the connection, and puts a header before each piece of output."""
        await request.read()
        upgraded = b"HTTP/1.1 101 UPGRADED\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n"
        transport = request.transport
        transport.write(upgraded + struct.pack(">BxxxI", 1, len(output)) + output)
        if until_exit:
            await self._exited.wait()
        transport.close()
        return web.Response()


@pytest.fixture
async def engine(monkeypatch, tmp_path):
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    engine, app = MockEngine(), web.Application()
    app.router.add_route("*", "/{path:.*}", engine.handle)
    await (runner := web.AppRunner(app, shutdown_timeout=1)).setup()
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        await web.UnixSite(runner, f"{folder}/engine").start()
        monkeypatch.setenv("DOCKER_HOST", f"unix://{folder}/engine")
        yield engine
        await runner.cleanup()


@pytest.fixture
async def rig(engine, tmp_path, caplog):
    async with rigged(tmp_path, ["docker"]) as rig:
        yield rig
    gc.collect()  # a connection that was never closed is logged only then
    records = caplog.get_records("call") + caplog.records
    assert not [r.getMessage() for r in records if r.levelno >= logging.ERROR]


async def test_a_container_is_pulled_run_resized_and_removed(engine, rig):
    instance = await rig.start(RUN, instance={"memory_mib": 64}, lane={"memory_mib": 8})
    assert await exchange(instance.address, b"hi") == b"hi"
    assert await soon(lambda: rig.printed) == ["started"]
    instance.lanes |= {"a", "b"}
    await instance.ready()
    assert engine.config["HostConfig"]["Memory"] == 80 << 20

    instance.end("enough")
    await soon(lambda: instance in rig.stopped)
    stop, remove = engine.calls[-2:]
    assert stop == ("POST", "stop", {"t": "3"})
    assert (remove[0], remove[2].keys()) == ("DELETE", {"force", "v"})


async def test_an_exit_and_a_failed_check_give_their_causes(engine, rig):
    health = {"command": ["check"], "every_s": 0.1, "failures": 1, "timeout_s": 20}
    instance = await rig.start(RUN | {"health": health})
    engine.check_status = 1
    assert "status 1: checked" in await soon(lambda: rig.report.error)
    engine.check_status = 0
    await instance.ready()
    engine.exit()
    await soon(lambda: "exited with status 3" in (rig.report.error or ""))


async def test_an_image_without_a_tag_is_pulled_as_latest(engine, rig):
    """Given no tag, the engine pulls every tag. aiodocker gives it one from 0.27."""
    await rig.start(RUN | {"image": "echo"})
    assert ("POST", "create", {"fromImage": "echo", "tag": "latest"}) in engine.calls


@pytest.mark.parametrize(("image", "cause"), [("denied", "access denied"), ("broken", "no space")])
async def test_a_failed_pull_gives_its_cause(rig, image, cause):
    with pytest.raises(RefusedError, match=f"cannot pull {image}: {cause}"):
        await rig.start(RUN | {"image": image})


async def test_the_doctor_names_the_engine(engine):
    assert "Docker Engine 24.0.0 answers" in str(await check_drivers(["docker"]))


async def test_a_pull_carries_the_nodes_login(engine, rig, tmp_path, monkeypatch):
    configure(
        tmp_path, monkeypatch, {"auths": {"https://index.docker.io/v1/": basic("ann", "??>")}}
    )
    await rig.start(RUN)
    sent = json.loads(base64.urlsafe_b64decode(engine.auth))
    assert (sent["username"], sent["password"]) == ("ann", "??>")


async def test_a_container_gets_its_secrets_both_ports_and_its_time_to_stop(engine, rig):
    rig.secrets_dir.mkdir()
    (rig.secrets_dir / "s").write_text("started\n")  # which is also what it prints
    instance = await rig.start(RUN | {"secrets": {"A": "s"}, "stop_s": 7.5}, protocol="both")
    assert "A=started" in engine.config["Env"]
    assert await soon(lambda: rig.printed) == ["(hidden)"]
    published = engine.config["HostConfig"]["PortBindings"]
    assert published["8000/tcp"] == published["8000/udp"]
    instance.end("enough")
    await soon(lambda: rig.stopped)
    assert ("POST", "stop", {"t": "8"}) in engine.calls
