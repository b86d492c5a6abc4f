"""`run.proxy_protocol`: a server learns its client's address, once and before any byte."""

import asyncio
import random
import socket
import sys
from contextlib import closing, suppress

import psutil
import pytest

from overlane.runtime.sockets import address_of, bind, reset_on_close
from overlane_protocol.address import split_address
from overlane_protocol.proxy_header import LOCAL_HEADER, proxy_header
from tests.benchmarks.peers import running
from tests.release import RELEASE_1_0, python_path_of
from tests.servers.ways import IPS, WAYS, connection, lanes_at, needs, publish, start, way_in
from tests.support import datagram_echo, declare, eventually, exchange, free_port, open_lane

# Each answers a request with the two addresses that it was told.
NGINX = """
daemon off; master_process off; pid FOLDER/pid; error_log stderr;
events {}
http {
  access_log off;
  client_body_temp_path FOLDER; proxy_temp_path FOLDER; fastcgi_temp_path FOLDER;
  uwsgi_temp_path FOLDER; scgi_temp_path FOLDER;
  server {
    listen 127.0.0.1:PORT proxy_protocol;
    return 200 "$proxy_protocol_addr $proxy_protocol_port $proxy_protocol_server_addr \
$proxy_protocol_server_port";
  }
}
"""
HAPROXY = """
frontend who
  mode http
  timeout client 20s
  bind 127.0.0.1:PORT accept-proxy
  http-request return content-type text/plain lf-string "%[src] %[src_port] %[dst] %[dst_port]"
"""
SERVERS = [
    pytest.param(("nginx", "-e", "stderr", "-c"), NGINX, marks=needs("nginx"), id="nginx"),
    pytest.param(("haproxy", "-db", "-f"), HAPROXY, marks=needs("haproxy"), id="haproxy"),
]
# Echoes, once the file that it is given exists.
LATE = """
import os, sys, time
while not os.path.exists(sys.argv[1]):
    time.sleep(0.01)
os.execv(sys.executable, [sys.executable, "-m", "overlane.testbed.echo", os.environ["PORT"]])
"""


def header_of(writer):
    return proxy_header(*(writer.get_extra_info(name)[:2] for name in ("sockname", "peername")))


async def is_echoed_with_header(address, data, source="", header=None):
    """An echo server sends the header back too, which shows all that it got."""
    async with connection(address, source) as (reader, writer):
        expected = header_of(writer) if header is None else header
        writer.write(data)
        writer.write_eof()
        return await reader.read() == expected + data


async def is_being_dialled(server):
    found = psutil.Process().net_connections("tcp")
    return any(x.status == psutil.CONN_SYN_SENT and x.raddr == server.getsockname() for x in found)


def proxied(**endpoints):
    return {"endpoints": endpoints, "proxy_protocol": True, "health": {"every_s": 600}}


@pytest.mark.parametrize(("command", "config"), SERVERS)
async def test_a_real_server_sees_its_clients(overlay, tmp_path, command, config):
    port = free_port()
    text = config.replace("PORT", str(port)).replace("FOLDER", str(tmp_path))
    (path := tmp_path / "server.conf").write_text(text)

    async def told_and_true(address, source):
        async with connection(address, source) as (reader, writer):
            writer.write(b"GET / HTTP/1.0\r\n\r\n")
            told = (await reader.read()).partition(b"\r\n\r\n")[2].decode().split()
            ends = *writer.get_extra_info("sockname")[:2], *writer.get_extra_info("peername")[:2]
            return told, [*map(str, ends)]

    async with running(*command, path, port=port):
        await start(overlay, IPS | {"six": "::1"})
        listen = await publish(overlay, run=proxied(host=f"127.0.0.1:{port}"))
        clients = [(f"{ip}:{listen}", f"127.0.1.{n}") for ip in IPS.values() for n in (1, 2)]
        clients += [((await open_lane(overlay[x], "s"))["address"], "127.0.0.1") for x in IPS]
        for address, source in (*clients, (f"[::1]:{listen}", "::1")):
            told, true = await told_and_true(address, source)
            assert told == true and told[0] == source

        async with way_in(overlay["edge"], "connect", listen) as address:
            lane = (await overlay["edge"].api.get("/v1/lanes"))[-1]
            told, _ = await told_and_true(address, "127.0.1.3")
            assert (told[0], ":".join(told[2:])) == ("127.0.0.1", lane["address"])


@pytest.mark.parametrize("ingress", IPS)
async def test_the_header_comes_once_and_waits_for_nothing(overlay, echo, ingress):
    await start(overlay)
    listen = await publish(overlay, run=proxied(host=echo), protocol="both")
    for way in WAYS[:2]:
        async with way_in(overlay[ingress], way, listen) as address:
            for size in (0, 1, 3_000_000):  # the last moves to a channel of its own
                assert await is_echoed_with_header(address, random.randbytes(size))
            async with connection(address) as (reader, writer):  # the server speaks first
                assert await asyncio.wait_for(reader.readexactly(28), 20) == header_of(writer)
            assert await datagram_echo(address, b"no header") == b"no header"


@pytest.mark.parametrize("ingress", IPS)
async def test_a_client_that_has_reset_is_still_named(overlay, ingress):
    got = asyncio.Queue()

    async def record(reader, writer):
        with closing(writer), suppress(ConnectionError):
            if data := await reader.read(99):
                got.put_nowait(data)

    async with await asyncio.start_server(record, "127.0.0.1", 0) as server:
        await start(overlay)
        await publish(overlay, run=proxied(host=address_of(server.sockets[0])))
        address = split_address((await open_lane(overlay[ingress], "s"))["address"])
        with socket.create_connection(address) as sock:  # all before the agent has a turn
            header = proxy_header(sock.getsockname(), address)
            sock.sendall(b"last words")
            reset_on_close(sock, True)
        while (data := await asyncio.wait_for(got.get(), 20)) == LOCAL_HEADER:
            pass  # a health check
        assert data in (header, header + b"last words")


@pytest.mark.parametrize("ingress", IPS)
async def test_a_server_that_is_slow_to_accept_gets_the_header_first(overlay, ingress):
    loop = asyncio.get_running_loop()
    with bind("127.0.0.1:0", socket.SOCK_STREAM) as server:
        await start(overlay)
        await publish(overlay, run=proxied(host=address_of(server)))
        lane = await open_lane(overlay[ingress], "s")
        server.listen(0)
        with socket.create_connection(server.getsockname()):  # fills the queue
            async with connection(lane["address"]) as (_, writer):
                writer.write(b"hello")
                writer.write_eof()
                await eventually(lambda: is_being_dialled(server))
                server.accept()[0].close()
                sock, _ = await asyncio.wait_for(loop.sock_accept(server), 20)
                reader, accepted = await asyncio.open_connection(sock=sock)
                with closing(accepted):
                    assert await reader.read() == header_of(writer) + b"hello"


@pytest.mark.parametrize("ingress", IPS)
async def test_a_connection_that_is_tried_at_another_host_has_one_header(overlay, echo, ingress):
    overlay.emulate({"edge": {"host": 2, "far": 20}, "host": {"far": 20}})
    await start(overlay, IPS | {"far": "127.0.0.4"})
    with bind("127.0.0.1:0", socket.SOCK_STREAM) as doomed:
        await publish(overlay, run=proxied(host=address_of(doomed), far=echo))
        lane = await open_lane(overlay[ingress], "s")
    assert lane["node"] == "host"
    assert await is_echoed_with_header(lane["address"], b"hello")
    assert (await lanes_at(overlay[ingress], 1))[0]["node"] == "far"


async def test_a_stream_that_resumes_on_another_path_gets_no_second_header(overlay, echo):
    overlay.emulate({"edge": {"host": 2, "relay": 10}, "host": {"relay": 10}})
    await start(overlay, IPS | {"relay": "127.0.0.4"})
    address = f"{IPS['edge']}:{await publish(overlay, run=proxied(host=echo))}"
    async with connection(address, "127.0.1.1") as (reader, writer):
        writer.write(b"before")
        assert await reader.readexactly(34) == header_of(writer) + b"before"
        overlay.emulate({}, {("edge", "host"): 1, ("host", "edge"): 1})
        await eventually(lambda: lanes_at(overlay["edge"], 1), lambda x: "relay" in x[0]["path"])
        writer.write(b"after")
        writer.write_eof()
        assert await reader.read() == b"after"


@pytest.mark.parametrize("before", [False, True])
async def test_the_version_that_takes_the_connection_decides(overlay, tmp_path, before):
    await start(overlay)
    (first := tmp_path / "first").touch()
    second = tmp_path / "second"
    runs = [
        {"command": [sys.executable, "-c", LATE, str(file)], "proxy_protocol": wanted}
        for file, wanted in ((first, before), (second, not before))
    ]
    await publish(overlay, run=runs[0])
    lanes = [await open_lane(overlay[name], "s", ttl_s=600) for name in IPS]
    await publish(overlay, run=runs[1])

    async def headers():
        return {len(await exchange(lane["address"], b"")) > 0 for lane in lanes}

    for lane in lanes:
        assert await is_echoed_with_header(lane["address"], b"hi", header=None if before else b"")
    second.touch()
    await eventually(headers, lambda found: found == {not before})


async def test_an_ingress_of_release_1_0_gives_a_local_header(processes, echo, monkeypatch):
    await processes.start("host", listen_host=IPS["host"])
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
        old = await processes.start("edge", role="edge", listen_host=IPS["edge"])
    await processes.settled(strict=False)
    await declare(processes["host"], "s", run=proxied(host=echo))
    await eventually(lambda: old.api.get("/v1/services"))
    lane = await open_lane(old, "s")
    assert await is_echoed_with_header(lane["address"], b"hello", header=LOCAL_HEADER)
