"""What revision 7 sends and stores for steering. Never remake these fixtures."""

import json
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from overlane.planner.demand import Totals
from overlane.planner.hours import Hour
from overlane_protocol import codec
from overlane_protocol.calls.plans import Replan, Replanned
from tests.planner.scripted import steer
from tests.protocol.test_calls import TABLE
from tests.release import RELEASE_1_0, python_path_of
from tests.support import declare, eventually, overlane

RECORDED = json.loads((Path(__file__).parent / "7/steering.json").read_text())
PATHS = [["oslo", "paris"], ["oslo", "london", "paris"]]
STAMPS = {"lease/oslo/paris": 1_800_000_000_000}


@pytest.mark.parametrize(
    ("name", "arguments", "result"),
    [
        ("plan.steer", {"service": "voice", "paths": PATHS}, None),
        ("plan.replan", Replan("voice"), Replanned(stamps=STAMPS, woken=("paris",))),
        ("plan.await", STAMPS, None),
    ],
)
def test_a_call(name, arguments, result):
    request, answer = (codec.unpack(bytes.fromhex(x)) for x in RECORDED["calls"][name].values())
    call = TABLE[request[0]]
    assert codec.validate(call.arguments, request[1]) == arguments
    assert codec.validate(call.result, answer) == result


async def test_stored_preferences(overlay, echo):
    oslo = await overlay.start("oslo")
    await declare(oslo, "voice", run={"endpoints": {"paris": echo}})
    await oslo.stop()
    namespace, key, value = RECORDED["document"]
    with closing(sqlite3.connect(oslo.folder / "data/overlane.db")) as db, db:
        db.execute("INSERT INTO documents VALUES (?, ?, ?)", (namespace, key, bytes.fromhex(value)))
    await oslo.start()
    assert await oslo.api.get("/v1/steering") == [{"service": "voice", "paths": PATHS}]


def test_a_stored_hour():
    packed = bytes.fromhex(json.loads((Path(__file__).parent / "7/hour.json").read_text()))
    hour = Hour.from_plain(codec.unpack(packed))
    assert (hour.seconds, hour.slot_s[:3]) == (450, [300, 150, 0])
    assert hour.arrivals["voice"][:3] == [8, 4, 0]
    assert hour.counts == {("voice", ()): Totals(10, Counter(lease=2), 600, 750)}


async def test_release_1_0_shows_a_plan_that_steers(overlay, processes, script, echo, monkeypatch):
    await overlay.start_all({"a": {}, "in": {"role": "edge"}})
    a, ingress = overlay["a"], overlay["in"]
    release = {"PYTHONPATH": python_path_of(RELEASE_1_0, processes.folder / "1.0")}
    processes.folder /= "old"
    processes.folder.mkdir()
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", release["PYTHONPATH"])
        old = await processes.start("b", join=[a.address], key=overlay.key)
    await declare(a, "s", run={"endpoints": {"b": echo}})
    await eventually(lambda: old.api.get("/v1/services"))
    await eventually(lambda: ingress.api.get("/v1/links"), lambda links: len(links) == 6)
    script.actions = [steer("in", "b")]
    await a.api.request("POST", "/v1/plan")
    await eventually(lambda: old.api.get("/v1/status"), lambda status: status["plan"])
    shown = await overlane("plan", "show", agent=old, env=release)
    assert shown.status == 0 and "steer in [proposed]" in shown.out
    applied = await overlane("plan", "apply", agent=old, env=release)
    assert applied.status == 0 and "steer in [done]" in applied.out
    assert await ingress.api.get("/v1/steering") == [{"service": "s", "paths": [["in", "b"]]}]
