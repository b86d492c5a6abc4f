from copy import deepcopy
from importlib.metadata import version
from pathlib import Path

import aiohttp
import pytest
import yaml

from overlane.config import Config, load_config
from overlane.planner.actions import STANDBY
from overlane_protocol.budget import default_budget_mib
from tests.support import free_port, member

MANIFEST = Path(__file__).parents[2] / "deploy/kubernetes/overlane.yaml"
OBJECTS = {(x["kind"], x["metadata"]["name"]): x for x in yaml.safe_load_all(MANIFEST.read_text())}
TEMPLATE = OBJECTS["DaemonSet", "overlane"]["spec"]["template"]
POD = TEMPLATE["spec"]
(AGENT,) = POD["containers"]
PORTS = {port["name"]: port for port in AGENT["ports"]}


@pytest.mark.parametrize("release", ["1.28", "1.37"])
def test_every_object_fits_the_strict_schema(release):
    schema = pytest.importorskip("kubernetes_validate")
    for each in OBJECTS.values():
        assert schema.validate(each, release, strict=True) == release
    misspelt = deepcopy(OBJECTS["DaemonSet", "overlane"])
    misspelt["spec"]["template"]["spec"]["containers"][0]["livenesProbe"] = {}
    with pytest.raises(schema.ValidationError, match="livenesProbe"):
        schema.validate(misspelt, release, strict=True)


def test_services_lead_to_this_version_of_the_agent():
    for name in ("overlane", "overlane-seeds"):
        spec = OBJECTS["Service", name]["spec"]
        assert spec["selector"] == TEMPLATE["metadata"]["labels"]
        for port in spec["ports"]:
            target = PORTS[port["targetPort"]]
            assert port["port"] == target["containerPort"]
            assert port.get("protocol") == target.get("protocol")
    images = {container["image"] for container in POD["initContainers"] + POD["containers"]}
    assert images == {f"overlane:{version('overlane')}"}


def test_the_pods_variables_configure_an_agent_from_the_secret(tmp_path):
    assert not OBJECTS["Secret", "overlane"].keys() & {"data", "stringData"}
    (volume,) = (volume for volume in POD["volumes"] if "secret" in volume)
    (mount,) = (m["mountPath"] for m in AGENT["volumeMounts"] if m["name"] == volume["name"])
    values = {"key": "A" * 43 + "=", "token": "t"}
    for item in volume["secret"]["items"]:
        (tmp_path / item["path"]).write_text(values[item["key"]])
    env = {x["name"]: x.get("value", "node-1").replace(mount, str(tmp_path)) for x in AGENT["env"]}

    config = load_config(None, env, {})
    assert (config.name, config.secret("token")) == ("node-1", "t")
    assert config.api == f"0.0.0.0:{PORTS['api']['containerPort']}"
    assert config.bind == f"0.0.0.0:{PORTS['gossip']['containerPort']}"
    ((seeds, _),) = (seed.split(":") for seed in config.join)
    assert OBJECTS["Service", seeds]["spec"]["clusterIP"] == "None"


async def status_of(agent, path):
    async with aiohttp.request("GET", agent.api.url + path) as response:
        return response.status


async def failing_probes(agent):
    paths = {x: AGENT[x]["httpGet"]["path"] for x in AGENT if x.endswith("Probe")}
    assert len(paths) == 3
    return [probe for probe, path in paths.items() if await status_of(agent, path) != 200]


async def test_the_first_agent_of_a_cluster_passes_its_probes(overlay):
    agent = await overlay.start("first", join=[f"127.0.0.1:{free_port()}"])
    assert not await failing_probes(agent)


@pytest.mark.parametrize("state", ["draining", "standby"])
async def test_an_agent_out_of_service_passes_its_probes_but_not_a_load_balancers(
    overlay, state, monkeypatch
):
    if state == "standby":  # only a plan writes this state, so the drain writes it in its place
        monkeypatch.setattr("overlane.api.overlay.NodeState", lambda **_: STANDBY)
    agent = await overlay.start("a")
    await agent.api.request("POST", "/v1/members/a/drain", {})
    for _ in ("before", "after a restart, as in a rolling update"):
        assert (await member(agent, "a"))[state]
        assert not await failing_probes(agent)
        assert await status_of(agent, "/readyz") == 503
        await agent.stop()
        await agent.start()


def test_the_memory_limit_holds_the_agent_its_buffers_and_the_largest_solver():
    limit_mib = int(AGENT["resources"]["limits"]["memory"].removesuffix("Gi")) * 1024
    agent_mib = int(AGENT["resources"]["requests"]["memory"].removesuffix("Mi"))
    solver_mib = Config.model_fields["plan"].get_default(call_default_factory=True).memory_mib
    needed_mib = agent_mib + default_budget_mib(limit_mib) + solver_mib
    assert needed_mib * 1.25 <= limit_mib  # the rest is for the solver's parent, and stays free
