"""The image and the compose testbed on a real engine. Run with -s to see what was measured."""

import asyncio
import json
import os
import secrets
import subprocess
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest

from tests.containers.project import (
    IMAGE,
    PATIENCE_S,
    Project,
    becomes_healthy,
    inspect,
    members_become,
    run,
    wait_for,
)
from tests.containers.test_docker_driver import image
from tests.containers.test_docker_network import SERVER
from tests.monitoring.test_prometheus import panel_queries
from tests.support import connect, datagram_echo, free_port

pytestmark = pytest.mark.timeout(1200)


@pytest.fixture
def testbed(clone):
    try:
        started_at = time.monotonic()
        clone.run("make", "up", f"ARGS={' '.join(clone.without_grafana())}")
        print(f"\n`make up` took {time.monotonic() - started_at:.0f} s, with the image built")
        yield clone
        logs = clone.compose("logs")
        assert "Traceback" not in logs, logs[logs.find("Traceback") :][:3000]
    finally:
        clone.run("make", "down")


@pytest.fixture
def container(clone):
    key = run("docker", "run", "--rm", IMAGE, "keygen")
    settings = ["-e", f"OVERLANE_KEY={key}", "-e", "OVERLANE_NAME=solo"]
    limits = ["--network=none", "--cap-drop=ALL", "--read-only", "--tmpfs=/tmp"]
    id = run("docker", "run", "-d", *limits, *settings, IMAGE)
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


async def test_the_image_plans(container):
    base = os.environ.get("PYTHON_IMAGE", "python:")
    load = [
        "docker",
        "exec",
        container,
        "python",
        "-c",
        "import ctypes; ctypes.CDLL('libstdc++.so.6')",
    ]
    if not base.startswith("python:") and subprocess.run(load, capture_output=True).returncode:
        pytest.skip(f"{base} lacks libstdc++, which numpy and OR-Tools need")
    await becomes_healthy(container)
    plan = json.loads(run("docker", "exec", container, "overlane", "plan", "run", "--json"))
    assert plan["planner"] == "solo"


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


async def test_traffic_takes_a_relay_and_outlives_it(testbed):
    nodes = [path.stem for path in (testbed.folder / "docker/world/nodes").iterdir()]
    game = testbed.compose("port", "lisbon", 9001)
    async with testbed.agent("lisbon") as lisbon:
        await members_become(lisbon, "alive", nodes)
        assert "stockholm" in testbed.compose("exec", "-T", "london", "overlane", "members")
        await testbed.prometheus_finds("sum(up)", lambda found: found == {"": len(nodes)})

        async def game_lane():
            """A connection of ours, and its lane. Only ours came in by the `listen` port."""
            reader, writer = await connect(game)
            with suppress(OSError, EOFError):
                writer.write(b"hello")
                await reader.readexactly(5)
                lanes = await lisbon.get("/v1/lanes")
                return reader, writer, [x for x in lanes if x["address"].endswith(":9001")][-1]
            writer.close()
            return None

        reader, writer, lane = await wait_for(game_lane)

        async def echo_ms(size):
            data, sent_at = os.urandom(size), time.perf_counter()
            writer.write(data)
            assert await asyncio.wait_for(reader.readexactly(size), PATIENCE_S) == data
            return (time.perf_counter() - sent_at) * 1000

        async def path_now():
            return (await lisbon.get(f"/v1/lanes/{lane['id']}"))["path"]

        with closing(writer):
            direct_ms = (await lisbon.get("/v1/routes/stockholm"))["direct_rtt_ms"]
            relayed_ms = min([await echo_ms(5) for _ in range(20)])
            print(f"By {await path_now()}: {relayed_ms:.0f} ms; direct: {direct_ms:.0f} ms")
            assert relayed_ms < direct_ms
            await echo_ms(1_000_000)
            await testbed.prometheus_finds("sum(overlane_relayed_bytes_total) > 2e6")

            _, relay, *_, host = await path_now()
            assert host == "stockholm"
            testbed.compose("kill", relay)
            killed_at = time.monotonic()
            await echo_ms(1000)
            seconds, path = time.monotonic() - killed_at, await path_now()
            print(f"{relay} is killed; {seconds:.1f} s later the same connection runs by {path}")
            assert relay not in path
            await echo_ms(1_000_000)

        await members_become(lisbon, "dead", [relay])
        await testbed.prometheus_finds("up == 0", lambda found: list(found) == [relay])
        await testbed.prometheus_finds('overlane_members{node="lisbon",status="dead"} == 1')
        await testbed.prometheus_finds(f'overlane_relayed_bytes_total{{node="{path[1]}"}} > 2e6')

        testbed.compose("start", relay)
        await members_become(lisbon, "alive", nodes)
        await testbed.prometheus_finds(f'min(overlane_members{{status="alive"}}) == {len(nodes)}')
        await testbed.prometheus_finds("sum(up)", lambda found: found == {"": len(nodes)})

        # The load generators reach every service, and use the leases.
        await testbed.prometheus_finds(
            "count(sum by (service) (overlane_lanes_opened_total) > 0) == 4"
        )
        voice = testbed.compose("port", "--protocol=udp", "lisbon", 9003)
        assert await datagram_echo(voice, b"hello") == b"hello"
        # The plan's panels need OR-Tools, which not every base image can load.
        panels = [query for query, _ in panel_queries() if "overlane_plan_" not in query]

        async def empty_panels():
            await asyncio.sleep(1)
            return [query for query in panels if not await testbed.query(query)]

        await wait_for(empty_panels, lambda empty: not empty)
        print(f"{len(panels)} queries of the dashboards have data")
        print(testbed.compose("exec", "-T", "lisbon", "overlane", "leases"))
        print(testbed.compose("logs", "--tail=1", "load", "load-edge"))
        print(run("docker", "stats", "--no-stream", "--format={{.Name}} {{.MemUsage}}"))

    for id in testbed.compose("ps", "-q").split():
        published = inspect(id)["NetworkSettings"]["Ports"].values()
        assert {x["HostIp"] for each in published for x in each or ()} <= {"127.0.0.1"}


@pytest.fixture
def written(clone, tmp_path):
    rows = ["from,to,rtt_ms", "New York: 1,São Paulo,60", "New York: 1,$1,20", "$1,São Paulo,50"]
    (tmp_path / "rtt.csv").write_text("\n".join(rows))
    words = ["write", "bed", "--latency", "rtt.csv", "--nodes", 3, "--image", IMAGE, "--json"]
    services = json.loads(Project(tmp_path, "").testbed(*words))["services"]
    project = Project(tmp_path / "bed", "compose.yaml")
    try:
        project.compose("up", "--detach", *project.without_grafana())
        yield project, services
    finally:
        project.compose("down", "--volumes")


async def test_a_written_project_runs_and_its_links_obey(written):
    project, services = written
    a, b, _ = services
    await project.prometheus_finds("up == 1", lambda found: found.keys() == services.keys())
    async with project.agent(services[a]) as agent:

        async def rtt_ms():
            links = await agent.get("/v1/links")
            return next((x["rtt_ms"] for x in links if (x["from"], x["to"]) == (a, b)), None)

        usual_ms = await wait_for(rtt_ms, lambda ms: ms and ms < 100)
        project.testbed("slow", a, b, "--by-ms", 200)
        slow_ms = await wait_for(rtt_ms, lambda ms: ms and ms > 200)
        project.testbed("cut", a, services[b])
        await wait_for(rtt_ms, lambda ms: ms is None)
        await members_become(agent, "alive", services)
        project.testbed("heal")
        healed_ms = await wait_for(rtt_ms, lambda ms: ms and ms < 100)
    print(f"{a} - {b}: {usual_ms:.0f} ms; slowed {slow_ms:.0f}; cut; healed {healed_ms:.0f}")
