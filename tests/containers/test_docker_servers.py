"""What real servers need of the Docker driver, against a real engine."""

import time

import pytest

from overlane.errors import RefusedError
from tests.containers.test_docker_driver import (
    SCRIPT,
    containers,
    engine,
    hide_containers,
    image,
    leave_the_engines_host,
)
from tests.hosting.rig import ask, ask_by_udp, soon
from tests.support import declare, open_lane

__all__ = ["engine"]

UDP_TOO = f"import os\nif os.fork() == 0: os.environ['UDP'] = '1'\n{SCRIPT}"


async def test_a_container_and_its_check_get_a_secret_that_its_log_hides(rig):
    rig.secrets_dir.mkdir()
    (rig.secrets_dir / "s").write_text("hunter2\n")
    health = {"command": ["sh", "-c", 'test "${#VERSION}" = 7'], "timeout_s": 20}
    instance = await rig.start(image() | {"secrets": {"VERSION": "s"}, "health": health})
    assert (await ask(instance.address))[0] == "hunter2"
    assert rig.printed[0] == "version (hidden)"


@pytest.mark.parametrize("published", [False, True])
async def test_with_both_one_address_takes_tcp_and_udp(rig, published, monkeypatch):
    if published:
        leave_the_engines_host(monkeypatch)
    instance = await rig.start(image(UDP_TOO), protocol="both")
    assert (await ask(instance.address))[0] == "1"
    assert (await ask_by_udp(instance.address)).endswith(b"hi")


@pytest.mark.parametrize("seen", [True, False])
async def test_the_port_that_a_container_listens_on_instead_is_named(rig, seen, monkeypatch):
    if not seen:
        hide_containers(monkeypatch)
    with pytest.raises(RefusedError, match=r"TCP port 9000 instead: set `run\.port: 9000`"):
        await rig.start(image(PORT=9000), start_timeout_s=5)


async def test_a_container_that_goes_into_the_background_is_told_not_to(rig):
    with pytest.raises(RefusedError, match=r"status 0; .*run it in the foreground"):
        await rig.start(image("import os, time; os.fork() or time.sleep(60)"))


async def test_a_container_has_its_time_to_stop_also_after_a_crash(processes):
    agent = await processes.start("here", drivers=["docker"])
    await declare(agent, "s", run=image(LINGER=60) | {"stop_s": 6})
    await open_lane(agent, "s")
    (first,) = containers()
    await agent.kill()
    began = time.monotonic()
    await agent.start()
    await open_lane(agent, "s")  # which waits for the old one
    assert time.monotonic() - began > 6
    assert first not in containers()

    began = time.monotonic()
    await agent.api.request("DELETE", "/v1/services/s")
    await soon(lambda: not containers())
    assert time.monotonic() - began > 6
