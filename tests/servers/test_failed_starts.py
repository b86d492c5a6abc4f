"""Real servers that are started wrongly: the cause and remedy, and that nothing of them stays."""

import asyncio
import shutil
import sys

import psutil
import pytest

from overlane.errors import RefusedError
from overlane.hosting.ports import is_listed
from tests.hosting.conftest import rig
from tests.hosting.rig import COMMAND, alive, server, soon
from tests.support import declare, eventually, free_port, open_lane

__all__ = ["rig"]


def need(program):
    return (
        shutil.which(program)
        or shutil.which(program, path="/usr/sbin")
        or pytest.skip(f"{program} is not installed")
    )


def nginx(folder, listen, *options):
    (folder / "nginx.conf").write_text(
        f"pid {folder}/pid; events {{}} http {{ access_log {folder}/access;"
        + "".join(
            f"{x}_temp_path {folder};" for x in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        + f"server {{ listen 127.0.0.1:{listen}; return 200; }} }}"
    )
    return [need("nginx"), "-c", f"{folder}/nginx.conf", "-e", f"{folder}/errors", *options]


def redis(port, *options):
    return [
        need("redis-server"),
        "--port",
        str(port),
        "--bind",
        "127.0.0.1",
        "--save",
        "",
        *options,
    ]


def daemon(program, folder, port):
    if program == "nginx":
        return nginx(folder, port)
    if program == "dnsmasq":  # its first process waits for the daemon, with the port open
        options = "-C", "/dev/null", "-R", "-z", "-a", "127.0.0.1", "-x", f"{folder}/pid"
        return [need(program), "-p", str(port), *options]
    return redis(port, "--daemonize", "yes", "--pidfile", f"{folder}/pid")


async def family(folder):
    """The daemon whose pid file is there, and its workers."""
    pid = int(await soon(lambda: (folder / "pid").exists() and (folder / "pid").read_text()))
    return [pid, *(child.pid for child in psutil.Process(pid).children())]


@pytest.mark.parametrize(
    ("program", "remedy"),
    [("nginx", "daemon off;"), ("redis", "--daemonize no"), ("dnsmasq", "--keep-in-foreground")],
)
async def test_a_daemon_is_never_healthy_and_does_not_stay(rig, tmp_path, program, remedy):
    for wrappers in (0, 0, 1, 1, 2):  # a check may fall between its bind and its fork
        command = daemon(program, tmp_path, port := free_port())
        command = ["sh", "-c", '"$@"; exit', "sh"] * wrappers + command
        with pytest.raises(RefusedError, match=f"went into the background.*{remedy}"):
            await rig.start({"command": command, "port": port})
        assert await is_listed("tcp", f"127.0.0.1:{port}") is False
    assert not [x for x in rig.instances.logs.tail("s", 1000) if "healthy on" in x.text]


async def test_a_command_that_ends_with_an_ampersand_is_named(rig):
    with pytest.raises(RefusedError, match=r"background.*\(sleep\).*without `&`"):
        await rig.start({"command": ["sh", "-c", "env -i setsid sleep 60 & echo $!; sleep 0.2"]})
    assert not alive(int(rig.printed[0]))


@pytest.mark.parametrize("end", ["delete", "stop", "kill"])
async def test_a_daemon_that_a_script_started_goes_with_its_service_or_agent(
    processes, tmp_path, end
):
    command = ["sh", "-c", '"$@"; exec sleep 600', "sh", *nginx(tmp_path, port := free_port())]
    agent = await processes.start("a", drivers=["process"])
    await declare(agent, "s", run={"command": command, "port": port})
    await open_lane(agent, "s")
    pids = await family(tmp_path)
    if end == "delete":
        await agent.api.request("DELETE", "/v1/services/s")
        await soon(lambda: not any(map(alive, pids)))
    elif end == "stop":
        await agent.stop()
    else:
        await agent.kill()
        assert all(map(alive, pids))
        await agent.start()
    assert not any(map(alive, pids))


async def test_the_port_that_it_listens_on_instead_is_named(rig, tmp_path):
    command = nginx(tmp_path, port := free_port(), "-g", "daemon off;")
    with pytest.raises(RefusedError, match=f"TCP port {port} instead: set `run.port: {port}`"):
        await rig.start({"command": command}, start_timeout_s=2)


async def test_the_other_protocol_is_named(rig):
    with pytest.raises(RefusedError, match="by UDP only: set `protocol: udp`"):
        await rig.start(server(UDP=1), start_timeout_s=2)


async def test_no_protocol_is_advised_to_a_server_that_could_not_bind_the_other(rig):
    script = 'echo "bind: Address already in use"; exec "$@"'
    run = server(UDP=1) | {"command": ["sh", "-c", script, "sh", *COMMAND]}
    with pytest.raises(RefusedError, match="in use") as refusal:
        await rig.start(run, start_timeout_s=2)
    assert "a port that it wants is in use" in str(refusal.value)
    assert "protocol" not in str(refusal.value)


async def test_a_port_that_the_agent_holds_is_named_with_its_use(processes, echo, tmp_path):
    agent = await processes.start("a", drivers=["process"], dns=f"127.0.0.1:{(dns := free_port())}")
    await declare(agent, "other", run={"endpoints": {"a": echo}})
    lane = int((await open_lane(agent, "other"))["address"].rpartition(":")[2])
    api, listen = int(agent.api.url.rpartition(":")[2]), free_port()
    web = [sys.executable, "-m", "http.server", "--bind", "127.0.0.1", str(dns)]
    cases = {
        "lane": ({"run": {"command": COMMAND, "port": lane}}, lane, "for a lane"),
        "redis": ({"run": {"command": redis(api)}}, api, "as its `api` port"),
        "web": ({"run": {"command": web}}, dns, "as its `dns` port"),
        "nginx": (
            {"run": {"command": nginx(tmp_path, listen)}, "listen": listen},
            listen,
            "as the `listen` port of nginx",
        ),
    }

    async def fails(name, service, port, use):
        await declare(agent, name, **service)
        await eventually(lambda: is_listed("tcp", f"127.0.0.1:{port}"))
        with pytest.raises(RefusedError) as refusal:
            await open_lane(agent, name)
        why = refusal.value.reasons["a"]
        assert f"port {port} is in use, as the agent itself holds it {use}" in why
        assert "{port}" in why

    await asyncio.gather(*(fails(name, *case) for name, case in cases.items()))


async def test_no_run_port_is_advised_that_the_agent_holds(processes):
    agent, port = await processes.start("a", drivers=["process"]), free_port()
    command = [sys.executable, "-m", "http.server", "--bind", "127.0.0.2", str(port)]
    await declare(agent, "s", run={"command": command}, listen=port, start_timeout_s=3)
    await eventually(lambda: is_listed("tcp", f"127.0.0.1:{port}"))
    with pytest.raises(RefusedError) as refusal:
        await open_lane(agent, "s")
    why = refusal.value.reasons["a"]
    assert f"TCP port {port} instead, and port {port} is in use, as the agent itself holds" in why
    assert "run.port" not in why


@pytest.mark.parametrize("prints", ["echo", "printf"])
async def test_the_last_output_is_not_the_answer_to_the_agents_signal(rig, prints):
    script = f"trap 'echo; echo bye; exit' TERM; {prints} loading; sleep 60 & wait"
    with pytest.raises(RefusedError, match=r"its last output: loading$"):
        await rig.start({"command": ["sh", "-c", script]}, start_timeout_s=1)
    assert "bye" in rig.printed
