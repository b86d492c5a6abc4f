"""Each fault is made for real, and the doctor must name it."""

import base64
import json
from types import SimpleNamespace

import pytest

from overlane.cli.forward import forward
from overlane.doctor.environment import check_open_ports
from overlane.doctor.running import check_clocks, check_keys
from tests.support import declare, eventually, free_port, overlane

OTHER_KEY = base64.b64encode(b"k" * 32).decode()
NO_NAME = "not..a.name:7600"  # fails to resolve without a query


async def problems(agent):
    return problems_of(await agent.api.get("/v1/doctor"))


def problems_of(report):
    found = [x for x in report["findings"] if x["level"] in ("warning", "failure")]
    assert all(x["advice"] for x in found)
    assert report["ok"] == all(x["level"] == "warning" for x in found)
    return [f"{x['level']} {x['check']}: {x['message']}" for x in found]


async def test_a_healthy_overlay_passes_and_a_relayed_link_only_warns(overlay):
    overlay.emulate({"a": {"b": 2, "c": 2}, "b": {"c": 2}})
    await overlay.start_all({"a": {}, "b": {}, "c": {}})
    await overlay.settled()
    a, c = overlay["a"], overlay["c"]
    await eventually(
        lambda: c.api.get("/v1/doctor"), lambda x: [f["level"] for f in x["findings"]] == ["ok"] * 7
    )

    overlay.emulate({}, {("a", "c"): 1, ("c", "a"): 1})
    await eventually(lambda: a.api.get("/v1/links"), lambda links: len(links) == 4)
    outcome = await overlane("doctor", agent=a)
    assert outcome.status == 0
    assert f"a cannot reach c at {c.address} over UDP and TCP" in outcome.out
    assert "Lanes can go through b." in outcome.out


async def test_an_advertised_address_that_peers_cannot_reach_is_named(overlay):
    a = await overlay.start("a")
    wrong = f"127.0.0.1:{free_port()}"
    b = await overlay.start("b", advertise=wrong)
    expected = f"failure reachability: No peer reaches this node's advertised address {wrong} over"
    await eventually(lambda: problems(b), [f"{expected} UDP and TCP."].__eq__)
    await eventually(lambda: problems(a), lambda found: wrong in str(found))
    assert (await overlane("doctor", agent=b)).status == 1


async def test_a_port_that_is_forwarded_for_udp_only_is_named(overlay):
    a = await overlay.start("a")
    inner, outer = (f"127.0.0.1:{free_port()}" for _ in range(2))
    with forward(outer, SimpleNamespace(protocol="udp", address=inner)):
        b = await overlay.start("b", bind=inner, advertise=outer)
        await overlay.settled()
        at_b = f"No peer reaches this node's advertised address {outer} over TCP."
        await eventually(lambda: problems(b), [f"failure reachability: {at_b}"].__eq__)
        at_a = f"No peer can dial b at its advertised address {outer}."
        await eventually(lambda: problems(a), [f"warning reachability: {at_a}"].__eq__)


async def test_a_wrong_key_and_bad_seeds_are_named(overlay):
    a = await overlay.start("a")
    silent = f"127.0.0.1:{free_port()}"
    b = await overlay.start("b", key=OTHER_KEY, join=[a.address, silent, NO_NAME])
    assert await problems(b) == [
        f"failure seeds: The seed {a.address} takes TCP connections, but this node has not "
        "joined it.",
        f"failure seeds: The seed {silent} does not answer.",
        f"failure seeds: The seed {NO_NAME} does not resolve.",
    ]
    (found,) = await eventually(lambda: problems(a))
    assert found.startswith("warning keys") and "a key that it lacks" in found


async def test_ports_drivers_and_services_with_no_host(overlay, echo, tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none")
    a = await overlay.start("a", drivers=["docker"])
    await declare(
        a, "taken", run={"endpoints": {"a": "127.0.0.1:1"}}, listen=int(echo.split(":")[1])
    )
    await declare(a, "homeless", run={"command": ["x"]})
    ports, drivers, services = await problems(a)
    assert ports == f"failure ports: taken: Cannot listen on {echo}: the port is in use."
    assert drivers.startswith("failure drivers: The docker driver is allowed, but")
    assert services == (
        "failure services: No node may run homeless "
        "(a: its config does not allow the process driver)."
    )


@pytest.mark.parametrize(
    ("offsets_ms", "median_ms", "expected"),
    [
        ({"b": 3, "c": -40}, 0, "Every peer's clock is within 40 ms of this node's."),
        ({"b": 3, "c": 9000}, 3, "The clock of c is 9.0 s ahead of the others'."),
        ({"b": 9000, "c": 9000}, 9000, "This node's clock is 9.0 s behind the others'."),
        ({"b": -9000}, -4500, "The clock of b is 9.0 s behind this node's."),
    ],
)
def test_the_skewed_clock_is_named(offsets_ms, median_ms, expected):
    assert [x.message for x in check_clocks(offsets_ms, median_ms)] == [expected]


def test_keys_that_differ_warn_and_keys_that_lock_out_fail():
    own = {"primary": "1", "installed": ["1", "2"]}
    rings = {
        "same": {"primary": "1", "installed": ["2", "1"]},
        "behind": {"primary": "1", "installed": ["1"]},
        "ahead": {"primary": "2", "installed": ["2"]},
    }
    failure, warning, skipped = check_keys(own, rings, ["old"], 0)
    assert (failure.level, warning.level, skipped.level) == ("failure", "warning", "skipped")
    assert "ahead" in failure.message and "of behind differ" in warning.message


async def test_a_config_is_checked_with_no_agent(tmp_path):
    path, key_file = tmp_path / "agent.json", tmp_path / "key"
    key_file.write_text(OTHER_KEY)
    key_file.chmod(0o600)
    own = f"127.0.0.1:{free_port()}"
    valid = {"bind": own, "api": "127.0.0.1:0", "key_file": "key", "join": [own]}
    path.write_text(json.dumps(valid))
    outcome = await overlane("doctor", "--config", path, "--json")
    assert (outcome.status, problems_of(json.loads(outcome.out))) == (0, [])
    assert not (tmp_path / "data").exists()

    key_file.chmod(0o644)
    path.write_text(json.dumps(valid | {"dns": own, "data_dir": "key/data", "join": [NO_NAME]}))
    outcome = await overlane("doctor", "--config", path, "--json")
    assert outcome.status == 1
    assert problems_of(json.loads(outcome.out)) == [
        f"failure ports: dns: Cannot listen on {own}: the port is in use.",
        f"failure data: Cannot use the data folder {key_file}/data: "
        f"{key_file} is no folder to write in.",
        f"warning keys: {key_file} holds a secret, and its mode 644 lets other users in.",
        f"failure seeds: The seed {NO_NAME} does not resolve.",
    ]


def test_a_port_that_needs_a_capability_is_not_said_to_be_taken():
    problem = "Cannot listen on 0.0.0.0:80: Permission denied."
    (finding,) = check_open_ports({}, {"web": problem}, [])
    assert "CAP_NET_BIND_SERVICE" in str(finding)
