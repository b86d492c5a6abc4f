"""Status, events, completion, and discovery by Prometheus."""

import asyncio
import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from overlane.errors import RefusedError
from tests.support import declare, eventually, open_lane, overlane, spawn_overlane


async def test_trouble_shows_in_every_command(overlay, echo):
    overlay.emulate({"a": {"b": 2}})
    await overlay.start_all({"a": {}, "b": {}})
    await overlay.settled()
    a = overlay["a"]
    await declare(a, "slow", run={"endpoints": {"b": echo}}, max_rtt_ms=50)
    await declare(a, "broken", run={"command": ["no-such-command"]}, min_instances=1)
    await open_lane(a, "slow", ttl_s=600)
    with pytest.raises(RefusedError):
        await open_lane(a, "broken")
    overlay.emulate({"a": {"b": 90}})
    await eventually(lambda: a.api.get("/v1/status"), lambda x: x["violating"] and x["failing"])
    commands = ("status", "services", "lanes", "events --json")
    status, services, lanes, events = await asyncio.gather(
        *(overlane(*words.split(), agent=a) for words in commands)
    )
    for line in ("members    2 alive", "links      1", "1 entering here, 1 violating", "plan  "):
        assert line in status.out
    assert "no-such-command" in status.out and "no-such-command" in services.out
    assert lanes.out.splitlines()[1].endswith("50 ms violating")
    assert "b is alive" in [event["message"] for event in json.loads(events.out)]

    follower = await spawn_overlane("events", "--follow", agent=a)
    try:
        await follower.stdout.readline()
        await a.api.request("POST", "/v1/members/b/drain")
        await follower.stdout.readuntil(b"node b was drained")
    finally:
        follower.terminate()
        await follower.wait()
    assert (await overlane("members", agent=a)).out.splitlines()[2].endswith("draining")


async def test_status_has_the_plan(overlay):
    a = await overlay.start("a")
    plan = await a.api.request("POST", "/v1/plan")
    summary = (await a.api.get("/v1/status"))["plan"]
    assert (summary["id"], summary["planner"]) == (plan["id"], "a")
    assert 0 <= summary["age_s"] < 180


@pytest.mark.skipif(not shutil.which("bash"), reason="bash is not installed")
async def test_bash_completes_commands_services_and_nodes(overlay, echo):
    a = await overlay.start("paris")
    await declare(a, "voice", run={"endpoints": {"paris": echo}})
    script = """
        eval "$(overlane --show-completion)"
        read -r _ _ _ _ function _ < <(complete -p overlane)
        for line in "doc" "connect v" "route p"; do
            COMP_WORDS=(overlane $line); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
            $function overlane; echo "${COMPREPLY[@]}"
        done"""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = {"PATH": path, "OVERLANE_API": a.api.url, "OVERLANE_TOKEN": overlay.token}
    bash = await asyncio.create_subprocess_exec("bash", "-c", script, env=env, stdout=-1)
    assert (await bash.communicate())[0].split() == [b"doctor", b"voice", b"paris"]


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
async def test_prometheus_discovers_every_member_with_a_client_token(overlay, tmp_path):
    a = await overlay.start("a", client_token="discovery", labels={"net.zone": "eu"})
    b = await overlay.start("b")
    await overlay.settled()
    source = {"url": f"{a.api.url}/v1/discovery/prometheus"}
    source |= {"authorization": {"type": "Bearer", "credentials": "discovery"}}
    config = tmp_path / "prometheus.yml"
    config.write_text(
        json.dumps({"scrape_configs": [{"job_name": "j", "http_sd_configs": [source]}]})
    )

    async def discovered():
        words = ("check", "service-discovery", "--timeout=500ms", config, "j")
        promtool = await asyncio.create_subprocess_exec("promtool", *words, stdout=-1)
        return json.loads((await promtool.communicate())[0])

    targets = await eventually(discovered)
    assert {x["labels"]["node"]: f"http://{x['labels']['instance']}" for x in targets} == {
        "a": a.api.url,
        "b": b.api.url,
    }
    assert "eu" in [x["discoveredLabels"].get("__meta_overlane_label_net_zone") for x in targets]
    await b.stop()
    await eventually(lambda: a.api.get("/v1/discovery/prometheus"), lambda x: len(x) == 1)
