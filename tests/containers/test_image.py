"""The image by itself, on a real engine. Run with -s to see what was measured."""

import asyncio
import json
import os
import secrets
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from overlane.solvers.runner import KINDS
from tests.containers.project import IMAGE, becomes_healthy, inspect, run, wait_for
from tests.containers.test_docker_driver import image
from tests.containers.test_docker_network import SERVER
from tests.support import free_port

pytestmark = pytest.mark.timeout(1200)

LIMITS = "--network=none", "--cap-drop=ALL", "--read-only", "--tmpfs=/tmp"


@pytest.fixture
def container(clone):
    key = run("docker", "run", "--rm", IMAGE, "keygen")
    settings = ["-e", f"OVERLANE_KEY={key}", "-e", "OVERLANE_NAME=solo"]
    id = run("docker", "run", "-d", *LIMITS, *settings, IMAGE)
    yield id
    run("docker", "rm", "-fv", id)


async def test_the_image_needs_only_a_key(container):
    def inside(*words, **options):
        return run("docker", "exec", "-i", container, *words, **options)

    await becomes_healthy(container)
    assert inside("id", "-u") == "10001"
    assert [m["Destination"] for m in inspect(container)["Mounts"]] == ["/var/lib/overlane"]
    assert [m["name"] for m in json.loads(inside("overlane", "members", "--json"))] == ["solo"]
    catalog = "services: [{name: kept, run: {endpoints: {solo: '127.0.0.1:1'}}}]"
    inside("sh", "-c", "cat >/tmp/c.yaml && overlane apply /tmp/c.yaml", input=catalog)

    orphan = inside("sh", "-c", "sleep 1 >/dev/null 2>&1 & echo $!")
    await wait_for(
        lambda: asyncio.to_thread(inside, "ls", "/proc"), lambda x: orphan not in x.split()
    )

    started_at = time.monotonic()
    run("docker", "stop", "-t", "60", container)
    print(f"\nThe agent stopped {time.monotonic() - started_at:.1f} s after SIGTERM")
    assert inspect(container)["State"]["ExitCode"] == 0
    logs = subprocess.run(["docker", "logs", container], capture_output=True, text=True)
    assert "solo has left" in logs.stdout + logs.stderr

    run("docker", "start", container)
    await becomes_healthy(container)
    assert "kept" in inside("overlane", "services")


@pytest.mark.parametrize("name", [*KINDS, "replay"])
def test_the_image_solves_each_example_and_writes_its_report(clone, name):
    example = (clone.folder / "deploy" / "examples" / f"{name}.yaml").read_text()
    command = "replay" if name == "replay" else "solve --time-limit 20"
    script = f"cat >/tmp/x.yaml; overlane {command} /tmp/x.yaml --json --report /tmp/x.html"
    words = "--entrypoint=sh", IMAGE, "-ec", f"{script}; cat /tmp/x.html"
    printed = run("docker", "run", "--rm", "-i", *LIMITS, *words, input=example)
    result, end = json.JSONDecoder().raw_decode(printed)
    if name == "replay":
        assert 0 < result["cost"] < result["fixed"]["cost"]
    else:
        assert (result["kind"], result["status"]) in ((name, "optimal"), (name, "feasible"))
    assert "<svg" in printed[end:] and printed.endswith("</html>")


@pytest.fixture(params=["host", "bridge", "a network of its own"])
def beside_the_engine(clone, request):
    """An agent in a container with the engine's socket, as a user with no home or passwd entry."""
    socket = os.environ.get("DOCKER_HOST", "unix:///var/run/docker.sock").removeprefix("unix://")
    if not Path(socket).is_socket() or "PYTHON_IMAGE" not in os.environ:
        pytest.skip("it needs the engine's socket, and PYTHON_IMAGE")
    with ExitStack() as stack:
        if (network := request.param) not in ("host", "bridge"):
            network = run("docker", "network", "create", f"overlane-test-{secrets.token_hex(4)}")
            stack.callback(run, "docker", "network", "rm", network)
        settings = {
            "KEY": "A" * 43 + "=",
            "DRIVERS": "docker",
            "DATA_DIR": "/tmp/data",
            "BIND": f"127.0.0.1:{free_port()}",
            "API": f"127.0.0.1:{free_port()}",
        }
        id = run(
            *("docker", "run", "-d", f"--network={network}", "--cap-drop=ALL", "--entrypoint=env"),
            *(f"--user=61234:{Path(socket).stat().st_gid}", f"--volume={socket}:/run/docker.sock"),
            *(f"--env=OVERLANE_{name}={value}" for name, value in settings.items()),
            *(IMAGE, "-u", "HOME", "overlane", "agent"),
        )
        stack.callback(run, "docker", "rm", "-fv", id)
        stack.callback(run, "docker", "stop", "-t", 45, id)
        yield id


CLIENT = """
import socket, sys
with socket.create_connection(("127.0.0.1", sys.argv[1])) as sock:
    sock.sendall(b"count\\nabc")
    sock.shutdown(socket.SHUT_WR)
    print(sock.recv(1).decode())
with socket.create_connection(("127.0.0.1", sys.argv[1])) as sock:
    sock.sendall(b"reset\\n")
    try:
        sock.recv(1)
    except ConnectionResetError:
        print("reset")
"""


async def test_an_agent_in_a_container_reaches_its_containers_directly(beside_the_engine):
    def inside(*words, **options):
        return run("docker", "exec", "-i", beside_the_engine, *words, **options)

    await becomes_healthy(beside_the_engine)
    port = free_port()
    catalog = {"services": [{"name": "s", "listen": port, "run": image(SERVER)}]}
    script = "cat >/tmp/c.json && overlane apply /tmp/c.json"
    inside("sh", "-c", script, input=json.dumps(catalog))
    assert inside("python", "-c", CLIENT, port).split() == ["3", "reset"]


def test_the_image_holds_what_the_testbed_command_hands_out(clone):
    script = "from overlane.testbed.output_files import deploy_path\n"
    script += "print(*deploy_path('').parent.rglob('*'))"
    files = run("docker", "run", "--rm", "--entrypoint=python", IMAGE, "-c", script)
    units = "overlane.service", "locked.conf", "operator.conf"
    for name in ("compose.template", "prometheus.yaml", "provisioning", *units):
        assert name in {Path(file).name for file in files.split()}
