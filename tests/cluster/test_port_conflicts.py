"""Ports that clash or lead back to an agent: refused when applied, and harmless if stored."""

import asyncio
import socket
from contextlib import closing, suppress

import pytest

from overlane.api.port_checks import PortChecks
from overlane.errors import InputError
from overlane.lanes.listen import listeners
from overlane.lanes.listen.service_graph import ServiceGraph
from overlane.runtime.sockets import bind, first_interface
from overlane.testbed.echo import echo_service
from overlane_protocol.address import split_address
from tests.release import RELEASE_1_0, python_path_of
from tests.support import connect, datagram_echo, declare, eventually, exchange, free_port


def service(name, listen, protocol="tcp", **endpoints):
    return {"name": name, "listen": listen, "protocol": protocol, "run": {"endpoints": endpoints}}


async def apply(agent, *services, dry_run=False):
    return await agent.api.request("POST", "/v1/catalog", {"services": services}, dry_run=dry_run)


async def declared(agent):
    live = {"instances": None, "progress": None}
    return [found | live for found in await agent.api.get("/v1/services")]


async def refused(agent, *services, because):
    before = await declared(agent)
    for dry_run in (True, False):
        with pytest.raises(InputError, match=because):
            await apply(agent, *services, dry_run=dry_run)
    if len(services) == 1:
        with pytest.raises(InputError, match=because):
            await agent.api.request("PUT", f"/v1/services/{services[0]['name']}", services[0])
    assert await declared(agent) == before


async def problems(agent):
    events = agent.api.events(follow=False)
    return "\n".join([event["message"] async for event in events if event["kind"] == "listen"])


async def answer(address):
    with suppress(OSError):
        return await exchange(address, b"")


async def is_closed(address):
    try:
        (await connect(address))[1].close()
    except ConnectionError as error:
        return isinstance(error, ConnectionRefusedError)
    return False


@pytest.fixture
async def says():
    """Makes a server that answers with a word, and returns its address."""
    servers = []

    async def start(word, host="127.0.0.1", port=0):
        def answer(_, writer):
            with closing(writer):
                writer.write(word)

        servers.append(await asyncio.start_server(answer, host, port))
        return f"{host}:{servers[-1].sockets[0].getsockname()[1]}"

    yield start
    for server in servers:
        server.close()


@pytest.fixture
async def pair(overlay):
    await overlay.start_all({"a": {}, "b": {"listen_host": "127.0.0.2"}})
    await overlay.settled(strict=False)
    return overlay["a"], overlay["b"]


@pytest.fixture
def unchecked(monkeypatch):
    """Writes whatever it is given, as release 1.0 did."""
    monkeypatch.setattr(PortChecks, "_check", lambda *_: asyncio.sleep(0))


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
async def test_every_spelling_of_an_own_address_is_refused(overlay, protocol):
    """The port is never opened, so nothing listens beyond loopback."""
    a, port = await overlay.start("a", listen_host="::"), free_port()
    hosts = ("127.0.0.1", "127.9.9.9", "127.1", "localhost", "0.0.0.0", "[::1]", "[::]")
    for host in (*hosts, "[::ffff:127.0.0.1]", first_interface(socket.AF_INET)):
        loop = service("s", port, protocol, a=f"{host}:{port}")
        await refused(a, loop, because="loop: s's endpoint .* is its own listen port at a")


async def test_loops_across_services_and_nodes_are_refused(pair):
    a, p, q = pair[0], free_port(), free_port()
    await refused(a, service("s", p, a=f"127.0.0.2:{p}"), because="own listen port at b")
    one, two = service("one", p, a=f"127.0.0.2:{q}"), service("two", q, b=f"127.0.0.1:{p}")
    await refused(a, one, two, because="is two's listen port at b, and .* one's listen port at a")
    await apply(a, one)
    await refused(a, two, because="round a loop")
    await apply(a, two | {"protocol": "udp"})


async def test_an_agents_own_ports_are_refused(overlay):
    a = await overlay.start("a", dns=f"127.0.0.1:{(dns := free_port())}")
    b = await overlay.start("b", listen_host="127.0.0.2")
    await overlay.settled(strict=False)
    ports = {"bind": split_address(a.address)[1], "api": int(a.api.url.split(":")[2]), "dns": dns}
    for key, port in ports.items():
        because = f"is the {key} port of the agent a"
        await refused(b, service("s", port, a="127.0.0.1:1"), because=because)
        await refused(b, {"name": "s", "run": {"command": ["x"], "port": port}}, because=because)
    await refused(b, service("s", None, b=f"localhost:{ports['bind']}"), because="bind port")
    await apply(b, service("api", None, b=f"localhost:{ports['api']}"))
    await apply(b, service("s", ports["api"], "udp", a="127.0.0.1:1"))


async def test_chains_and_equal_numbers_at_other_addresses_work(pair, says):
    a, p, q = pair[0], free_port(), free_port()
    server = await says(b"hello", "127.0.0.3", q)
    await apply(a, service("front", p, a=f"127.0.0.1:{q}"), service("back", q, a=server))
    assert await exchange(f"127.0.0.1:{p}", b"") == b"hello"
    await apply(a, service("far", 5432, a="192.0.2.1:5432"), dry_run=True)


async def test_a_process_cannot_have_a_listen_port_and_a_container_can(overlay):
    a, port = await overlay.start("a", drivers=["process", "docker"]), free_port()
    process = {"name": "redis", "run": {"command": ["x"], "port": port}}
    because = f"redis's run.port {port} at a is .* listen port at a"
    await refused(a, process | {"listen": port}, because=because)
    await apply(a, {"name": "s", "listen": port, "run": {"image": "x", "port": port}}, dry_run=True)
    await apply(a, process)
    await refused(a, service("other", port, a="127.0.0.1:1"), because=because)


async def test_a_stored_process_keeps_the_port_that_is_also_its_listen_port(overlay, unchecked):
    a = await overlay.start("a")
    await overlay.start("edge", role="edge", listen_host="127.0.0.2")
    await overlay.settled(strict=False)
    redis = echo_service("redis", listen=(port := free_port()))
    redis["run"]["port"] = port
    await apply(a, redis)
    await eventually(lambda: overlay["edge"].api.get("/v1/services"))
    assert await exchange(f"127.0.0.2:{port}", b"hello") == b"hello"
    assert f"run.port {port} at a is its own listen port" in await problems(a)


async def test_a_stored_loop_leaves_the_port_to_its_server(pair, unchecked, says, echo):
    (a, b), port = pair, free_port()
    await apply(a, *(service(x, port, x, a=f"127.0.0.2:{port}") for x in ("tcp", "udp")))
    await eventually(lambda: problems(b), lambda found: found.count("would close a loop") == 2)
    assert await answer(f"127.0.0.1:{port}") is None
    bind(f"127.0.0.2:{port}", socket.SOCK_DGRAM).close()
    await says(b"hello", "127.0.0.2", port)
    await eventually(lambda: answer(f"127.0.0.1:{port}"), lambda said: said == b"hello")
    await apply(a, service("udp", port, "udp", a=echo))
    await eventually(lambda: b.api.get("/v1/services/udp"), lambda s: echo in str(s))
    assert await datagram_echo(f"127.0.0.2:{port}", b"hello") == b"hello"


async def test_a_name_that_comes_to_mean_the_agent_closes_the_port(overlay, monkeypatch, says):
    names, real = {"db.test": "127.0.0.3"}, socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda h, *x, **y: real(names.get(h, h), *x, **y))
    a, port = await overlay.start("a"), free_port()
    await says(b"hello", "127.0.0.3", port)
    await apply(a, named := service("s", port, a=f"db.test:{port}"))
    assert await answer(f"127.0.0.1:{port}") == b"hello"
    names["db.test"] = "127.0.0.1"
    await eventually(lambda: is_closed(f"127.0.0.1:{port}"))
    assert "would close a loop" in await problems(a)
    with pytest.raises(InputError, match="round a loop"):
        await apply(a, named)
    names["db.test"] = "127.0.0.3"
    await eventually(lambda: answer(f"127.0.0.1:{port}"), lambda said: said == b"hello")


async def test_the_second_claim_to_a_port_is_refused(overlay, says):
    a, p, q = await overlay.start("a"), free_port(), free_port()
    one, two = service("one", p, a=await says(b"one")), service("two", p, a=await says(b"two"))
    await refused(a, one, two, because=f"listen: tcp port {p} is taken by the service one")
    await apply(a, two)
    await refused(a, one, because="taken by the service two")
    await apply(a, one | {"listen": q}, service("packets", p, "udp", a="127.0.0.1:1"))
    await apply(a, one, two | {"listen": q})
    assert [await answer(f"127.0.0.1:{port}") for port in (p, q)] == [b"one", b"two"]

    run, port = {"endpoints": {"a": "127.0.0.1:1"}}, free_port()
    racing = (declare(a, f"s{n}", run=run, listen=port) for n in range(8))
    outcomes = await asyncio.gather(*racing, return_exceptions=True)
    assert sum(isinstance(outcome, InputError) for outcome in outcomes) == 7


async def owner_is(word, port, hosts=("127.0.0.1", "127.0.0.2")):
    for host in hosts:
        await eventually(lambda h=host: answer(f"{h}:{port}"), lambda said: said == word)


async def test_the_first_claim_wins_after_a_partition_an_edit_and_a_restart(overlay, says):
    overlay.emulate({"a": {"b": 2}})
    await overlay.start_all({"a": {}, "b": {"listen_host": "127.0.0.2"}})
    await overlay.settled(strict=False)
    a, b, port = overlay["a"], overlay["b"], free_port()
    overlay.emulate({}, {("a", "b"): 1, ("b", "a"): 1})
    await eventually(lambda: b.api.get("/v1/links"), lambda links: not links)
    await apply(a, first := service("z-first", port, a=await says(b"first")))
    await owner_is(b"first", port, ["127.0.0.1"])
    await apply(b, service("second", port, b=await says(b"second")))
    await owner_is(b"second", port, ["127.0.0.2"])
    await apply(a, first | {"idle_s": 1})
    overlay.emulate({}, {("a", "b"): 0, ("b", "a"): 0})
    await owner_is(b"first", port)
    await apply(b, first | {"idle_s": 2})
    await b.stop()
    await b.start()
    assert f"second: z-first has tcp port {port}, as it asked first." in await problems(b)
    await owner_is(b"first", port)

    await b.api.request("DELETE", "/v1/services/z-first")
    await owner_is(b"second", port)
    await refused(b, first, because="taken by the service second")


async def test_what_release_1_0_accepts_does_no_harm(processes, monkeypatch, says):
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
        old = await processes.start("old", listen_host="127.0.0.2")
    new, port, looping = await processes.start("new"), free_port(), free_port()
    await apply(old, first := service("z-first", port, new=await says(b"first")))
    await apply(old, service("loop", looping, old=f"127.0.0.1:{looping}"))
    await apply(old, service("second", port, new=await says(b"second")))
    await eventually(lambda: problems(new), lambda found: "as it asked first" in found)
    await eventually(lambda: problems(new), lambda found: "would close a loop" in found)
    assert await is_closed(f"127.0.0.1:{looping}")

    await eventually(lambda: asyncio.sleep(0, "claim z-first was written" in new.log))
    await apply(old, first | {"idle_s": 1})
    await eventually(lambda: new.api.get("/v1/services/z-first"), lambda s: s["idle_s"] == 1)
    await new.stop()
    await new.start()
    await owner_is(b"first", port, ["127.0.0.1"])


async def test_a_change_during_a_paused_assignment_is_followed(overlay, monkeypatch, says):
    a, port = await overlay.start("a"), free_port()
    monkeypatch.setattr(listeners, "SLICE_S", -1)  # it pauses wherever it may
    search, paused, resume = ServiceGraph.search_from, asyncio.Event(), asyncio.Event()

    def endless_until_resumed(graph, start):
        while not resume.is_set():
            paused.set()
            yield None
        yield from search(graph, start)

    monkeypatch.setattr(
        listeners,
        "ServiceGraph",
        type("Slow", (ServiceGraph,), {"search_from": endless_until_resumed}),
    )
    inner = service("inner", free_port(), a=await says(b"first"))
    await apply(a, inner, service("outer", free_port(), a=f"127.0.0.1:{inner['listen']}"))
    await paused.wait()
    await apply(a, service("late", port, a=await says(b"late")))
    resume.set()
    await owner_is(b"late", port, hosts=["127.0.0.1"])
    await owner_is(b"first", inner["listen"], hosts=["127.0.0.1"])


async def test_a_small_catalogs_port_is_open_when_its_write_is_answered(overlay, monkeypatch, says):
    monkeypatch.setattr(listeners, "REST_FACTOR", 1e9)  # as if each had met a garbage collection
    a = await overlay.start("a")
    for name in ("first", "second"):
        await apply(a, service(name, port := free_port(), a=await says(name.encode())))
        assert await exchange(f"127.0.0.1:{port}", b"") == name.encode()
