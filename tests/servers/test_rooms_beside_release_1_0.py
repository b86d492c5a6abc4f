import pytest

from overlane.errors import RefusedError
from tests.release import RELEASE_1_0, python_path_of
from tests.servers.matches import match_server, rooms, who
from tests.support import declare, eventually, open_lane


async def test_an_old_agent_relays_for_rooms_and_holds_none(processes, monkeypatch):
    processes.emulate({"in": {"old": 4, "new": 200}, "old": {"new": 20}})
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
        old = await processes.start("old")
    await processes.start_all({"in": {"role": "edge"}, "new": {}})
    await processes.settled()
    entry = processes["in"]
    await declare(entry, "s", run=match_server(), max_rtt_ms=100)
    await declare(entry, "limited", run=match_server(), instance={"max_lanes": 1}, max_rtt_ms=15)
    await eventually(lambda: old.api.get("/v1/services"), lambda found: len(found) == 2)

    assert (await open_lane(entry, "s"))["node"] == "old"
    first = await open_lane(entry, "s", room="r")
    assert first["path"] == ["in", "old", "new"]
    client = {"rtt_ms": {"old": 1, "in": 5}}
    second = await open_lane(processes["new"], "s", room="r", client=client)
    assert second["path"][0] == "in" and await who(second) == await who(first)
    assert await rooms(entry) == {"r": ("new", 2)}
    assert (await open_lane(old, "s", client={"rtt_ms": {"in": 1}}))["path"][0] == "in"
    with pytest.raises(RefusedError) as refusal:
        await open_lane(entry, "limited")
    assert "too old" in refusal.value.reasons["old"]
