"""The Docker driver against a real engine. $PYTHON_IMAGE names a local image with `python`."""

import asyncio
import json
import os
import shutil
import socket
import subprocess

import pytest

from overlane.errors import RefusedError
from overlane.hosting.drivers import docker as docker_driver
from tests.hosting.rig import SERVER, ask, ask_by_udp, soon
from tests.support import declare, eventually, free_port, holds_nothing, open_lane

IMAGE = os.environ.get("PYTHON_IMAGE")
# As process 1, Python would ignore SIGTERM.
SCRIPT = "import os, signal; signal.signal(15, lambda *_: os._exit(0))\n" + SERVER.read_text()


def docker(*words):
    return subprocess.run(["docker", *words], capture_output=True, text=True, check=True).stdout


def containers():
    return docker("ps", "-aq", "--filter", "label=overlane.service=s").split()


def details():
    (found,) = json.loads(docker("inspect", *containers()))
    return found


def image(script=SCRIPT, **env):
    env = {"BIND": "0.0.0.0"} | env
    return {"image": IMAGE, "port": 8000, "command": ["python", "-c", script], "env": env}


def hide_containers(monkeypatch):
    """As /proc does when it is mounted with hidepid."""
    monkeypatch.setattr(docker_driver, "_visible_pid", lambda details: None)


def leave_the_engines_host(monkeypatch):
    """As with Docker Desktop, whose engine is on a host of another name."""
    monkeypatch.setattr(socket, "gethostname", lambda: "elsewhere")


@pytest.fixture(autouse=True)
def engine():
    if not IMAGE:
        pytest.skip("PYTHON_IMAGE does not name an image to test with")
    if (
        not shutil.which("docker")
        or subprocess.run(["docker", "info"], capture_output=True).returncode
    ):
        pytest.skip("there is no Docker engine")
    before = containers()
    yield
    assert containers() == before


async def test_a_container_is_limited_private_and_set_up_as_asked(rig):
    run = image(VERSION="7") | {"user": "nobody", "workdir": "/tmp"}
    terms = {"instance": {"cpu": 0.5, "memory_mib": 64}, "lane": {"cpu": 0.1, "memory_mib": 8}}
    instance = await rig.start(run, **terms)
    assert (await ask(instance.address))[0] == "7"
    found = details()
    assert (found["Config"]["User"], found["Config"]["WorkingDir"]) == ("nobody", "/tmp")
    assert [x["HostIp"] for x in found["NetworkSettings"]["Ports"]["8000/tcp"]] == ["127.0.0.1"]
    assert (found["HostConfig"]["NanoCpus"], found["HostConfig"]["Memory"]) == (5e8, 64 << 20)
    instance.lanes |= {"a", "b"}
    await instance.ready()
    limits = details()["HostConfig"]
    assert (limits["NanoCpus"], limits["Memory"]) == (7e8, 80 << 20)
    assert rig.printed[0] == "version 7"


@pytest.mark.parametrize("way", ["tcp", "udp", "tcp unseen", "udp unseen", "tcp unseen, by proxy"])
async def test_a_container_is_not_healthy_before_it_listens(rig, way, monkeypatch):
    if "unseen" in way:
        hide_containers(monkeypatch)
    if "proxy" in way:
        leave_the_engines_host(monkeypatch)
    run = image("import time; time.sleep(1)\n" + SCRIPT, **({"UDP": 1} if "udp" in way else {}))
    instance = await rig.start(run, protocol=way[:3])
    assert await (ask_by_udp if "udp" in way else ask)(instance.address)


@pytest.mark.parametrize(
    ("check", "cause"),
    [
        ({"http": "/"}, "GET / answered 500"),
        ({"command": ["sh", "-c", "echo ill; test ! -e /sick"]}, "status 1: ill"),
    ],
)
async def test_an_unhealthy_container_is_replaced(rig, check, cause):
    health = check | {"every_s": 0.1, "failures": 1, "timeout_s": 20}
    instance = await rig.start(image(SICK="/sick") | {"health": health})
    (first,) = containers()
    docker("exec", "-d", first, "touch", "/sick")
    assert cause in await soon(lambda: rig.report.error)
    await instance.ready()
    assert first not in containers()


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (image("raise SystemExit('bad flag')"), "status 1; its last output: bad flag"),
        (image("b'x' * 2**29"), "ran out of memory"),
        (image() | {"command": ["no-such-program"]}, "no-such-program.* not found"),
        (image() | {"image": f"127.0.0.1:{free_port()}/absent"}, "cannot pull 127.*refused"),
    ],
)
async def test_a_failed_start_gives_its_cause(rig, run, cause):
    with pytest.raises(RefusedError, match=cause):
        await rig.start(run)
    assert rig.report.status == "failed"
    assert not containers()


@pytest.mark.parametrize("seen", [True, False])
async def test_a_backend_on_the_containers_loopback_is_refused_with_the_cause(
    rig, seen, monkeypatch
):
    if not seen:
        hide_containers(monkeypatch)
    with pytest.raises(RefusedError, match=r"must use 0\.0\.0\.0"):
        await rig.start(image(BIND="127.0.0.1"), start_timeout_s=5)


async def test_an_engine_that_is_down_is_named(rig, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none.sock")
        with pytest.raises(RefusedError, match=r"none\.sock"):
            await rig.start(image())


async def test_a_refusal_names_an_image_that_cannot_be_pulled_or_never_listens(overlay):
    agent = await overlay.start("solo", drivers=["docker"])
    for cause, run in {
        "cannot pull": image() | {"image": f"127.0.0.1:{free_port()}/absent"},
        "not healthy within 2 s": image("import time; time.sleep(60)"),
    }.items():
        await declare(agent, "s", run=run, instance={"memory_mib": 64}, start_timeout_s=2)
        with pytest.raises(RefusedError) as refusal:
            await open_lane(agent, "s")
        assert cause in refusal.value.reasons["solo"]
        await holds_nothing(agent)
        await eventually(
            lambda: agent.api.get("/v1/services/s"), lambda s, c=cause: c in str(s["instances"])
        )


async def test_a_stop_during_a_start_leaves_no_container(rig):
    for pause_s in (0.02, 0.05, 0.1, 0.2):
        instance = rig.instances.start(rig.declare(image(GATE="/no/such")))
        await asyncio.sleep(pause_s)
        instance.end("enough")
        await soon(lambda instance=instance: instance in rig.stopped)
        assert not containers()


async def test_a_killed_agent_removes_its_own_containers_only(processes, rig):
    neighbour = await rig.start(image())  # of another overlay's node with the same name
    theirs = containers()
    agent = await processes.start("here", drivers=["docker"])
    await declare(agent, "s", run=image(VERSION="2"))
    assert (await ask((await open_lane(agent, "s"))["address"]))[0] == "2"
    await agent.kill()
    assert len(containers()) == 2
    await agent.start()
    await soon(lambda: containers() == theirs)
    assert (await ask(neighbour.address))[0] == "1"
    await agent.stop()
