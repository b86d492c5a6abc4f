"""Rooms, as the Python client and `overlane connect` ask for them."""

import pytest

from overlane.client import Client, InputError, OverlaneError
from tests.release import RELEASE_1_0, python_path_of
from tests.servers.ways import publish, start, way_in
from tests.support import declare, eventually, exchange, free_port, open_lane, overlane


async def west_and_east(overlay, echo, **settings):
    """`middle` suits the two together, and each is best for itself alone."""
    overlay.emulate({"west": {"middle": 20, "east": 40}, "middle": {"east": 20}})
    ips = {"west": "127.0.0.2", "middle": "127.0.0.3", "east": "127.0.0.4"}
    await start(overlay, ips, **settings)
    await publish(overlay, run={"endpoints": dict.fromkeys(ips, echo)})
    return overlay["west"], overlay["east"]


async def test_a_client_keeps_its_room_when_it_fails_over(overlay, echo):
    west, east = await west_and_east(overlay, echo, client_token="only-lanes")
    apis = [f"127.0.0.1:{free_port()}", west.api.url, east.api.url]
    async with (
        Client(apis, overlay.token) as client,
        client.lane("s", room="team 7", near=["east"]) as lane,
        client.lane("s", room="alone", near="west") as alone,
        client.lane("s") as plain,
    ):
        assert [(x.room, x.node) for x in (lane, alone, plain)] == [
            ("team 7", "middle"),
            ("alone", "west"),
            (None, "west"),
        ]
        rooms = [(x["service"], x["room"], x["node"], x["lanes"]) for x in await client.rooms()]
        assert rooms == [("s", "alone", "west", 1), ("s", "team 7", "middle", 1)]
        await west.stop()
        await lane.reopened()
        assert (lane.room, lane.path) == ("team 7", ["east", "middle"])
    async with Client(east.api.url, "only-lanes") as client:
        with pytest.raises(OverlaneError, match="client token"):
            await client.rooms()


async def test_connect_joins_a_room_and_lanes_shows_it(overlay, echo):
    west, east = await west_and_east(overlay, echo)
    await open_lane(west, "s", ttl_s=600)
    assert "ROOM" not in (await overlane("lanes", agent=west)).out
    async with way_in(west, "connect", 0, "--room", "r1", "--near", "west", "--near", "east") as at:
        assert await exchange(at, b"hi") == b"hi"
        assert (await open_lane(east, "s", room="r1"))["node"] == "middle"
        header, _, row = (await overlane("lanes", agent=west)).out.splitlines()
        assert (header.split()[-1], row.split()[-1]) == ("ROOM", "r1")
    for words, cause in {"--near east": "needs --room", "--room r --near eats": "'east'"}.items():
        status, _, error = await overlane("connect", "s", *words.split(), agent=west)
        assert status == 2 and cause in error


async def test_an_agent_of_release_1_0_is_passed_over_for_a_room(processes, echo, monkeypatch):
    new = await processes.start("new")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
        old = await processes.start("old", role="edge")
    await processes.settled(strict=False)
    await declare(new, "s", run={"endpoints": {"new": echo}})
    await eventually(lambda: old.api.get("/v1/services"))
    client = Client([old.api.url, new.api.url], processes.token)
    async with client, client.lane("s") as plain, client.lane("s", room="r") as lane:
        assert [(x.path[0], x.room) for x in (plain, lane)] == [("old", None), ("new", "r")]
        assert [room["room"] for room in await client.rooms()] == ["r"]
    async with Client(old.api.url, processes.token) as client:
        with pytest.raises(InputError, match="room"):
            async with client.lane("s", room="r"):
                pass
