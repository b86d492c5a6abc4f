"""The catalogs of docs/guides/recipes.md, each with its real server and its real client."""

import asyncio
import fcntl
import os
import pwd
import re
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.servers.matches import rooms
from tests.servers.recipes import (
    RecipeOverlay,
    loopback_address,
    python_of,
    read_until,
)
from tests.servers.ways import needs
from tests.support import eventually, open_lane, spawn_overlane

OWN_USER = pwd.getpwuid(os.geteuid()).pw_name
PASSWORD = """hard-to-quote "$HOME" \\ #'"""


@pytest.fixture(params=[OWN_USER, "nobody"])
def user(request):
    if request.param != OWN_USER and not python_of(request.param):
        pytest.skip("it needs root, and a Python and a checkout that the user nobody can read")
    return request.param


@pytest.fixture
async def overlay(user):
    with tempfile.TemporaryDirectory() as name:  # only its owner can reach tmp_path
        Path(name).chmod(0o711)
        async with RecipeOverlay(Path(name), user) as overlay:
            yield overlay
            # A refused client sees only a reset, so a failed test shows the reasons here.
            for agent in overlay.agents.values():
                print([x async for x in agent.api.events(follow=False) if x["kind"] == "refusal"])
        for host in overlay.hosts:
            assert "Traceback" not in host.log, host.log


@pytest.fixture
def only_redis_test():
    """That recipe has a fixed `run.port`, so the tests of a machine take turns."""
    with Path(shutil.which("redis-server")).open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


@needs("redis-server", "redis-cli")
async def test_redis_has_a_secret_password_and_time_to_save(only_redis_test, overlay, user):
    secrets = overlay.folder / "secrets"
    secrets.mkdir()
    (secrets / "redis-password").write_text(PASSWORD + "\n")
    await overlay.start_with("paris", secrets_dir=str(secrets))
    paris = overlay["paris"]

    async def redis(ingress, *words, password=PASSWORD):
        at = "-h", overlay.address(ingress), "-p", 6380
        env = {"REDISCLI_AUTH": password} if password else {}
        return await overlay.output_of("redis-cli", *at, *words, **env)

    await overlay.apply("redis")
    assert await redis("lisbon", "set", "score", 7) == "OK"
    assert await redis("rome", "get", "score") == "7"
    assert "NOAUTH" in await redis("rome", "get", "score", password=None)
    assert "WRONGPASS" in await redis("rome", "get", "score", password="hard-to-quote")
    [server] = paris.servers()
    assert server.cmdline() == ["redis-server", "-"]
    assert "hard-to-quote" not in await overlay.overlane("services", "--json")
    await overlay.delete("redis")

    (paris.home / "redis").mkdir()
    shutil.chown(paris.home / "redis", user)
    await overlay.apply("redis")
    assert await redis("lisbon", "set", "score", 8) == "OK"
    # Saving this one key now takes 4 s, and the default of stop_s is 3.
    assert await redis("lisbon", "config", "set", "rdb-key-save-delay", 4_000_000) == "OK"
    await overlay.apply("redis", changing=("maxmemory 200mb", "maxmemory 99000000"))
    await eventually(lambda: redis("rome", "config", "get", "maxmemory"), lambda x: "99000000" in x)
    assert await redis("rome", "get", "score") == "8"
    await overlay.delete("redis", keeps=["redis", "redis/dump.rdb"])


@needs("/usr/sbin/nginx", "curl")
async def test_nginx_sees_each_clients_address(overlay):
    await overlay.start_with("paris")
    await overlay.apply("nginx")
    clients = {"lisbon": loopback_address(), "rome": loopback_address()}
    for ingress, client in clients.items():
        url = f"http://{overlay.address(ingress)}:8088/"
        page = await overlay.output_of("curl", "-sS", "--interface", client, url)
        assert page == f"Hello, {client}"

    log = await eventually(
        lambda: overlay.overlane("logs", "nginx"), lambda x: clients["rome"] in x
    )
    assert re.findall(r'\| (\S+) - - .*"GET / ', log) == list(clients.values())
    assert "healthy on" in log
    assert "[error]" not in log  # as a check without its PROXY header would cause
    await overlay.delete("nginx")


@needs("/usr/sbin/mosquitto", "mosquitto_sub", "mosquitto_pub")
async def test_the_subscribers_of_three_ingresses_meet_in_one_broker(overlay):
    # Each server is nearest to itself, and learns late of what the other starts.
    places = {"paris": 0, "lisbon": 10, "rome": 90, "oslo": 100}
    overlay.emulate(
        {a: {b: abs(x - y) for b, y in places.items() if a < b} for a, x in places.items()}
    )
    await overlay.start_with("paris", "oslo")
    await overlay.apply("mosquitto")

    def topic_at(ingress):
        return "-h", overlay.address(ingress), "-p", 1884, "-t", "scores"

    subscribers = [
        await overlay.client("stdbuf", "-oL", "mosquitto_sub", *topic_at(ingress), "-d")
        for ingress in ("paris", "oslo", "rome")
    ]
    for subscriber in subscribers:
        await read_until(subscriber, "received SUBACK")
    assert await overlay.output_of("mosquitto_pub", *topic_at("lisbon"), "-m", "red wins") == ""
    for subscriber in subscribers:
        await read_until(subscriber, "red wins")
    assert [x.name() for host in overlay.hosts for x in host.servers()] == ["mosquitto"]
    await overlay.delete("mosquitto")


@needs("/usr/sbin/dnsmasq", "dig")
async def test_dns_answers_by_udp_and_tcp_and_soon_frees_the_lane(overlay):
    await overlay.start_with("paris")
    await overlay.apply("dns")

    async def dig(ingress, *words):
        return await overlay.output_of("dig", f"@{overlay.address(ingress)}", "-p", 5300, *words)

    for ingress in ("lisbon", "rome"):
        for flag, transport in (("+notcp", "(UDP)"), ("+tcp", "(TCP)")):
            answer = await dig(ingress, flag, "play.game.test")
            assert re.search(r"^play\.game\.test\..*\sA\s+192\.0\.2\.7$", answer, re.M), answer
            assert transport in answer
    assert "status: NXDOMAIN" in await dig("rome", "other.game.test")
    assert "status: REFUSED" in await dig("rome", "elsewhere.test")
    # By default a lane would stay for 30 s.
    await eventually(lambda: overlay["rome"].api.get("/v1/lanes"), lambda x: not x, within_s=10)
    await overlay.delete("dns")


@needs("/usr/games/bzfs", "/usr/games/bzadmin")
async def test_bzflag_players_see_only_those_in_their_room(overlay):
    await overlay.start_with("paris")
    await overlay.apply("bzflag")

    async def join(callsign, ingress, room):
        address = f"{loopback_address()}:5155"
        words = "connect", "bzflag", "--room", room, "--listen", address
        await read_until(
            overlay.adopt(await spawn_overlane(*words, agent=overlay[ingress])), address
        )
        player = await overlay.client(
            "/usr/games/bzadmin", "-ui", "stdboth", f"{callsign}@{address}"
        )
        return player, await read_until(player, f"This is room {room}.")

    (west, west_saw), (east, east_saw), (loner, loner_saw) = await asyncio.gather(
        join("west", "lisbon", "red"), join("east", "rome", "red"), join("loner", "rome", "blue")
    )
    west.stdin.write(b"ready?\n")
    east_saw += await read_until(east, "west: ready?")
    east.stdin.write(b"go\n")
    west_saw += await read_until(west, "east: go")
    loner.stdin.write(b"anyone?\n")
    loner_saw += await read_until(loner, "loner: anyone?")

    def players_in(text):
        return set(re.findall(r"'(\w+)' joined the game", text))

    assert players_in(west_saw) == players_in(east_saw) == {"west", "east"}
    assert players_in(loner_saw) == {"loner"}
    assert "ready?" not in loner_saw
    assert await rooms(overlay["lisbon"]) == {"red": ("paris", 2), "blue": ("paris", 1)}
    await overlay.delete("bzflag")


@pytest.mark.parametrize("user", [OWN_USER])
@pytest.mark.parametrize(
    "recipe",
    [
        pytest.param("nginx", marks=needs("/usr/sbin/nginx")),
        pytest.param("dns", marks=needs("/usr/sbin/dnsmasq")),
    ],
)
async def test_two_instances_share_a_node(overlay, recipe):
    await overlay.start_with("paris")
    await overlay.apply(recipe, changing=(r"instance: .*", "instance: {max_lanes: 1}"))
    for ingress in ("lisbon", "rome"):
        await open_lane(overlay[ingress], recipe)
    sockets = [x for server in overlay["paris"].servers() for x in server.net_connections("tcp")]
    assert len({x.laddr.port for x in sockets if x.status == "LISTEN"}) == 2
    await overlay.delete(recipe)
