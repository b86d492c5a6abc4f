"""What `apply` says and does."""

import json
import math

from overlane.hosting import load_monitor
from tests.support import declare, eventually, open_lane, overlane


async def apply(agent, catalog, **query):
    changes = await agent.api.request("POST", "/v1/catalog", catalog, **query)
    return {change["key"]: change for change in changes}


async def test_a_dry_run_shows_the_difference_and_the_hosts(overlay, tmp_path, monkeypatch):
    monkeypatch.setattr(load_monitor, "STARVED_LAG_S", math.inf)  # or a busy machine bars paris
    eu = {"labels": {"region": "eu"}}
    await overlay.start_all(
        {
            "paris": eu,
            "small": eu | {"capacity": {"memory_mib": 100}},
            "tokyo": {},
            "bare": eu | {"drivers": []},
            "old": eu,
        }
    )
    paris = overlay["paris"]
    await eventually(
        lambda: paris.api.get("/v1/members"), lambda x: sum(m["api"] > "" for m in x) == 5
    )
    await paris.api.request("POST", "/v1/members/old/drain")
    await declare(paris, "s", run={"command": ["x"]}, max_rtt_ms=80, requires={"region": "eu"})
    before = await paris.api.get("/v1/services")
    service = {
        "name": "s",
        "run": {"command": ["x"], "env": {"PASSWORD": "secret"}},
        "requires": {"region": "eu"},
        "instance": {"memory_mib": 128},
    }
    path = tmp_path / "catalog.json"
    path.write_text(json.dumps({"services": [service], "leases": [{"between": ["old", "pariss"]}]}))
    outcome = await overlane("apply", path, "--dry-run", agent=paris)
    assert outcome.out.splitlines() == [
        "service/s would be changed",
        "  instance.memory_mib: 0 -> 128",
        "  max_rtt_ms: 80 -> (not set)",
        '  run.env.PASSWORD: (not set) -> "(hidden)"',
        "  could run on paris",
        "  could not run on bare: its config does not allow the process driver",
        "  could not run on old: it is draining",
        "  could not run on small: not enough memory_mib (needs 128, 100 free)",
        "  could not run on tokyo: lacks the label region=eu",
        "lease/old/pariss would be created",
    ]
    assert (outcome.status, outcome.err) == (
        0,
        "warning: lease/old/pariss: between: no member is named 'pariss'; did you mean 'paris'?\n",
    )
    assert await paris.api.get("/v1/services") == before


async def test_warnings_name_unknown_members(overlay):
    a = await overlay.start("paris")
    run = {"endpoints": {"paris": "127.0.0.1:1"}}
    services = [
        {"name": "one", "run": run, "listen": 9000},
        {"name": "two", "run": {"endpoints": {"Paris": "127.0.0.1:1"}}},
        {"name": "three", "run": run, "listen": 9000, "protocol": "udp"},
    ]
    changes = await apply(a, {"services": services}, dry_run=True)
    assert changes["service/two"]["warnings"] == [
        "run.endpoints: no member is named 'Paris'; did you mean 'paris'?",
        "no node can run it now",
    ]
    assert changes["service/three"]["warnings"] == []


async def test_applying_again_changes_nothing(overlay, echo):
    a = await overlay.start("a", capacity={"cpu": 2})
    costs = {"instance": {"cpu": 1}, "lane": {"cpu": 1}}
    services = [{"name": "s", "run": {"endpoints": {"a": echo}}, **costs}]
    await apply(a, {"services": services, "leases": [{"between": ["a", "b"]}]})
    await open_lane(a, "s")
    await eventually(lambda: a.api.get("/v1/members"), lambda x: x[0]["used"]["cpu"] == 2)

    async def writes():
        return [x async for x in a.api.events(follow=False) if x["kind"] == "catalog"]

    assert len(before := await writes()) == 2
    changes = await apply(a, {"services": services, "leases": [{"between": ["b", "a"]}]})
    assert [change["change"] for change in changes.values()] == ["unchanged"] * 2
    assert changes["service/s"]["hosts"] == ["a"]  # full, but with this very service
    assert await writes() == before


async def test_a_lease_is_deleted_by_its_ends_in_any_order(overlay):
    a = await overlay.start("a")
    await apply(a, {"leases": [{"between": ["a", "b"]}]})
    assert await overlane("delete", "lease", "b", "a", agent=a) == (0, "lease/a/b deleted\n", "")
    assert await a.api.get("/v1/leases") == []
