"""A real Prometheus scrapes a real overlay under load, and every panel must get an answer."""

import asyncio
import json
import re
import shutil
import subprocess
from pathlib import Path

import aiohttp
import pytest
import yaml

from overlane.testbed.load import Demand, LoadCounts, offer_load
from tests.benchmarks.peers import running
from tests.support import declare, eventually, free_port, open_lane

ROOT = Path(__file__).parent.parent.parent
VARIABLES = {"$__rate_interval": "1m", "$node": ".*", "$service": ".*"}
# These have no series until a link is paced, or a rollout fails.
ONLY_IN_TROUBLE = re.compile("overlane_link_limit_|overlane_rollout_failed")
NOT_ON_A_DASHBOARD = {
    "tasks": "it is for debugging the agent",
    "within_sla_ratio": "it is for those with no Prometheus; panels divide the two counters",
    "lease_lanes_total": "lease_blocking_ratio says the same",
    "plan_period_seconds": "it is a setting, which an alert needs",
}

pytestmark = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")),
    reason="Prometheus is not installed",
)


def panel_queries():
    for path in sorted((ROOT / "deploy" / "grafana" / "dashboards").glob("*.json")):
        for panel in json.loads(path.read_text())["panels"]:
            for target in panel["targets"]:
                query = re.sub(r"\$\w+", lambda found: VARIABLES[found[0]], target["expr"])
                yield query, set(re.findall(r"{{(\w+)}}", target["legendFormat"]))


def alert_queries():
    rules = yaml.safe_load((ROOT / "deploy" / "prometheus" / "alerts.yaml").read_text())
    return [rule["expr"] for rule in rules["groups"][0]["rules"]]


def families_in(queries):
    names = re.findall(r"overlane_(\w+)", " ".join(queries))
    return {re.sub("_(bucket|sum|count)$", "", name) for name in names}


async def test_every_panel_and_alert_has_its_data(overlay, echo, tmp_path):
    overlay.emulate({"a": {"relay": 10, "b": 200}, "relay": {"b": 10}})
    await overlay.start_all({"a": {"role": "edge"}, "relay": {"role": "relay"}, "b": {}})
    await overlay.settled()
    a = overlay["a"]
    terms = {"max_rtt_ms": 150, "charge": 1, "max_blocking": 0.01, "lane": {"reply_mbps": 1}}
    await declare(a, "s", run={"endpoints": {"b": echo}}, **terms)
    await a.api.request("PUT", "/v1/leases/a/relay", {"capacity_mbps": 4, "cost_per_mbps_hour": 1})
    await declare(a, "call", run={"endpoints": {"b": echo}}, protocol="udp")
    await open_lane(a, "s", ttl_s=600)
    short = Demand(services=("s",), rate_per_s=10, holding_s=0.5, swing=0, traffic=True)
    calls = Demand(services=("call",), holding_s=30, swing=0, traffic=True, room_size=2)
    load = [asyncio.create_task(offer_load(x, [a.api], LoadCounts())) for x in (short, calls)]

    discovery = {
        "url": f"{a.api.url}/v1/discovery/prometheus",
        "authorization": {"type": "Bearer", "credentials": overlay.token},
    }
    job = {"job_name": "overlane", "scrape_interval": "1s", "http_sd_configs": [discovery]}
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump({"scrape_configs": [job]}))
    port = free_port()
    flags = [f"--config.file={tmp_path}/prometheus.yaml", f"--storage.tsdb.path={tmp_path}/tsdb"]
    prometheus = running("prometheus", *flags, f"--web.listen-address=127.0.0.1:{port}", port=port)
    async with prometheus, aiohttp.ClientSession(f"http://127.0.0.1:{port}") as session:
        await a.api.request("POST", "/v1/plan")
        # An alert's condition is false here, so each of its selectors is asked for by itself.
        selectors = set(re.findall(r"overlane_\w+(?:{.*?})?", " ".join(alert_queries())))
        failed = 'overlane_instances{status="failed"}'
        waiting = [*panel_queries(), *((x, {"node"}) for x in selectors - {failed})]

        async def answered(query, labels):
            async with session.get("/api/v1/query", params={"query": query}) as response:
                assert response.status in (200, 503), await response.text()
                series = (await response.json())["data"]["result"] if response.status == 200 else []
            if response.status == 200 and ONLY_IN_TROUBLE.search(query):
                return True
            return any(x["value"][1] != "NaN" and labels <= x["metric"].keys() for x in series)

        async def unanswered():
            waiting[:] = [each for each in waiting if not await answered(*each)]
            await asyncio.sleep(0.5)
            return waiting

        await eventually(unanswered, lambda left: not left, within_s=60)

    exported = set()
    for agent in overlay.agents.values():
        async with agent.api.open("GET", "/metrics") as response:
            text = await response.text()
        subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
        assert all(name.startswith("overlane_") for name in re.findall(r"^\w+", text, re.M))
        exported |= set(re.findall(r"^# TYPE overlane_(\w+)(?<!_created) ", text, re.M))
    for each in load:
        each.cancel()
    await asyncio.wait(load)

    shown = families_in(query for query, _ in panel_queries())
    assert shown | families_in(alert_queries()) <= exported
    ours = {name for name in exported if not name.startswith("process_")}
    assert ours - shown == NOT_ON_A_DASHBOARD.keys()
    documented = (ROOT / "docs/guides/monitoring.md").read_text()
    assert not [name for name in ours if f"`{name}`" not in documented]
