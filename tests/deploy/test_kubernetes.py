from copy import deepcopy
from importlib.metadata import version
from pathlib import Path

import aiohttp
import pytest
import yaml

from overlane.config import load_config
from tests.support import free_port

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


async def test_the_first_agent_of_a_cluster_passes_its_probes(overlay):
    agent = await overlay.start("first", join=[f"127.0.0.1:{free_port()}"])
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        url = agent.api.url + AGENT[probe]["httpGet"]["path"]
        async with aiohttp.request("GET", url) as response:
            assert response.status == 200
