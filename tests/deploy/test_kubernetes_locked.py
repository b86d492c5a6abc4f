"""The `operator` and `locked` components, as kustomize renders them."""

import asyncio
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from overlane.config import load_config
from tests.cluster.locked import all_see, invite

FOLDER = Path(__file__).parents[2] / "deploy/kubernetes"
*_, OPERATOR = yaml.safe_load_all((FOLDER / "operator/operator.yaml").read_text())
OPERATOR_POD = OPERATOR["spec"]["template"]["spec"]


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    if not shutil.which("kubectl"):
        pytest.skip("kubectl is not installed")
    folder = shutil.copytree(FOLDER, tmp_path_factory.mktemp("kustomize") / "kubernetes")
    top = folder / "kustomization.yaml"
    top.write_text(top.read_text().replace("components: []", "components: [operator, locked]"))
    done = subprocess.run(["kubectl", "kustomize", folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {(x["kind"], x["metadata"]["name"]): x for x in yaml.safe_load_all(done.stdout)}


def pod_of(workload):
    return workload["spec"]["template"]["spec"]


def secrets_of(pod, container):
    volumes = {x["name"]: x["secret"]["secretName"] for x in pod["volumes"] if "secret" in x}
    return {volumes[x["name"]] for x in container["volumeMounts"] if x["name"] in volumes}


@pytest.mark.parametrize("release", ["1.28", "1.37"])
def test_every_object_fits_the_strict_schema(objects, release):
    schema = pytest.importorskip("kubernetes_validate")
    for key in objects.keys() - {("Namespace", "overlane")}:
        assert objects[key]["metadata"]["namespace"] == "overlane"
        assert schema.validate(objects[key], release, strict=True) == release


def test_one_pod_has_the_operators_key_and_no_agent_sees_the_invites(objects):
    nodes, operator = objects["DaemonSet", "overlane"], objects["StatefulSet", "overlane-operator"]
    pods = pod_of(nodes), pod_of(operator)
    containers = [(x, c) for x in pods for c in x.get("initContainers", []) + x["containers"]]
    assert sorted((c["name"], *secrets_of(pod, c)) for pod, c in containers) == [
        ("agent", "overlane"),
        ("agent", "overlane-operator"),
        ("own-data",),
        ("take-invite", "overlane-invites"),
    ]
    assert secrets_of(pods[1], pods[1]["containers"][0]) == {"overlane-operator"}
    assert operator["spec"]["replicas"] == 1
    image = f"registry.example.net/overlane:{version('overlane')}"
    assert {container["image"] for _, container in containers} == {image}
    labels = operator["spec"]["template"]["metadata"]["labels"]
    assert not objects["Service", "overlane"]["spec"]["selector"].items() <= labels.items()
    assert not [x for x in objects.values() if x.keys() & {"data", "stringData"}]


class Pod:
    """Stands in for the kubelet: volumes are folders, and a container's paths lead into them."""

    def __init__(self, workload, root, node, secrets):
        self.spec, self.root, self.node, self.secrets = pod_of(workload), root, node, secrets
        self.create()

    def create(self):
        """Only the data outlives a pod."""
        (self.root / "data").mkdir(parents=True, exist_ok=True)
        for volume in self.spec["volumes"]:
            if "hostPath" not in volume:
                shutil.rmtree(self.root / volume["name"], ignore_errors=True)
                (self.root / volume["name"]).mkdir()
        self.project_secrets()

    def project_secrets(self):
        for volume in (x for x in self.spec["volumes"] if "secret" in x):
            held = self.secrets[volume["secret"]["secretName"]]
            for item in volume["secret"].get("items") or [{"key": k, "path": k} for k in held]:
                (self.root / volume["name"] / item["path"]).write_text(held[item["key"]])

    def inside(self, container, text):
        for mount in container["volumeMounts"]:
            if mount["name"] != "tmp":
                text = text.replace(mount["mountPath"], str(self.root / mount["name"]))
        return text

    def env(self, container):
        def value(variable):
            if ref := variable.get("valueFrom", {}).get("secretKeyRef"):
                assert ref["optional"]
                return self.secrets[ref["name"]].get(ref["key"], "")
            return self.inside(container, variable.get("value", self.node))

        return {x["name"]: value(x) for x in container["env"]}

    async def take_invite(self):
        (init,) = (x for x in self.spec["initContainers"] if x["name"] == "take-invite")
        script = "sleep() { command sleep 0.05; }\n" + self.inside(init, *init["args"])
        env = self.env(init) | {"PATH": "/usr/bin:/bin"}
        pipe = asyncio.subprocess.PIPE
        return await asyncio.create_subprocess_exec(*init["command"], script, env=env, stdout=pipe)

    async def start(self, overlay):
        """With the pod's name, role, data and secrets, but on loopback."""
        (agent,) = self.spec["containers"]
        image = {"OVERLANE_DATA_DIR": self.inside(agent, "/var/lib/overlane")}
        config = load_config(None, image | self.env(agent), {})
        names = "role", "data_dir", "key_file", "invite_file", "operator_key_file"
        settings = {x: str(getattr(config, x)) for x in names if getattr(config, x)}
        key = config.key and config.secret("key")
        return await overlay.start(config.name, key=key, drivers=[], **settings)


async def test_a_new_node_waits_for_its_invite_and_then_needs_none(objects, overlay, tmp_path):
    secrets = {
        "overlane": {"key": overlay.key, "token": "t"},
        "overlane-operator": {"key": Path(overlay.new_operator_key()).read_text()},
        "overlane-invites": {},
    }
    operator = Pod(objects["StatefulSet", "overlane-operator"], tmp_path / "op", "n1", secrets)
    op = await operator.start(overlay)
    node = Pod(objects["DaemonSet", "overlane"], tmp_path / "n2", "n2", secrets)
    init = await node.take_invite()
    try:
        assert b"Waiting for an invite, as n2" in await init.stdout.readline()
        # A member that is there spares the lock its wait for others.
        await overlay.start("n1")
        await all_see(overlay, "overlane-operator", "n1")
        await op.api.request("POST", "/v1/lock")
        del secrets["overlane"]["key"]
        await op.stop()
        op = await operator.start(overlay)
        assert init.returncode is None
        secrets["overlane-invites"]["n2"] = await invite(op, "n2")
        node.project_secrets()
        await asyncio.wait_for(init.communicate(), 30)
    finally:
        if init.returncode is None:
            init.kill()
    assert init.returncode == 0
    agent = await node.start(overlay)
    await all_see(overlay, "overlane-operator", "n1", "n2")

    await agent.stop()
    secrets["overlane-invites"].clear()
    node.create()
    init = await node.take_invite()
    assert (await init.communicate())[0] == b"" and init.returncode == 0
    await node.start(overlay)
    await all_see(overlay, "overlane-operator", "n1", "n2")
