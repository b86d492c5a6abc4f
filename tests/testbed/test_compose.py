import json
import os
from pathlib import Path

import pytest
import yaml

from overlane.config import load_config
from overlane.errors import InputError
from overlane.files.documents import read_model
from overlane.files.latency import Latency, read_latency
from overlane.model.catalog import Catalog
from overlane.testbed.cities import city_latencies
from overlane.testbed.compose import checkout_files, write_project
from overlane.testbed.topology import choose_topology, reachable
from tests.support import overlane
from tests.testbed.latencies import linked

ROOT = Path(__file__).parents[2]
KEY = {"OVERLANE_KEY": "A" * 43 + "="}
AWKWARD = ["New York: 1", "new york 1", "São Paulo", "東京", "$HOME", "1e3", "no", "grafana", "[a]"]
STAR = Latency({"hub": {"a": 5, "b": 9, "c": 7}, "a": {"hub": 5}, "b": {"hub": 9}, "c": {"hub": 7}})


def services_of(folder):
    return yaml.safe_load((folder / "compose.yaml").read_text())["services"]


def test_the_checkouts_testbed_is_what_make_compose_writes():
    files = checkout_files()
    assert {name: (ROOT / "docker" / name).read_text() for name in files} == files
    nodes = {path.relative_to(ROOT / "docker") for path in ROOT.glob("docker/world/nodes/*")}
    assert nodes <= files.keys()


def test_ports_are_on_loopback_images_are_pinned_and_mounts_exist():
    services = services_of(ROOT / "docker")
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert len(ports) == 7
    assert all(port.startswith("127.0.0.1:") for port in ports)
    for service in services.values():
        assert service["image"].removesuffix("}").rpartition(":")[2].lstrip("v")[0].isdigit()
        sources = [volume.partition(":")[0] for volume in service["volumes"]]
        assert all((ROOT / "docker" / s).is_dir() for s in sources if s.startswith("."))


@pytest.mark.parametrize(
    "latency",
    [city_latencies(2), city_latencies(10), linked(AWKWARD), STAR],
    ids=["2", "10", "names", "star"],
)
def test_a_project_is_whole_and_agents_accept_it(tmp_path, latency):
    hosts = write_project(tmp_path, choose_topology(latency, len(latency.rtt_ms)), None)
    assert hosts.keys() == latency.rtt_ms.keys()
    services = services_of(tmp_path)
    assert len(services) == len(hosts) + 8
    configs = {}
    for name, host in hosts.items():
        path = tmp_path / services[host]["command"][-1].lstrip("/")
        config = configs[name] = load_config(path, KEY, {})
        assert config.name == name
        volume, _, folder = services[host]["volumes"][0].partition(":")
        assert folder == "/var/lib/overlane" and len(volume) > 1  # or it is a Windows drive
        assert read_latency(config.emulate).rtt_ms == latency.rtt_ms
        linked = {f"{hosts[other]}:7600" for other in latency.rtt_ms[name]}
        assert config.join and set(config.join) <= linked

    catalog = read_model(Catalog, tmp_path / "world/catalog.yaml")
    servers = [config for config in configs.values() if config.drivers]
    for service in catalog.services:
        assert any(service.requires.items() <= server.labels.items() for server in servers)
    relays = {name for name, config in configs.items() if config.role == "server"}
    core = {name: relays & latency.rtt_ms[name].keys() for name in relays}
    assert set(reachable(core, [min(relays)])) == relays
    assert catalog.leases
    assert all(b in latency.rtt_ms[a] for a, b in (lease.between for lease in catalog.leases))
    targets = json.loads((tmp_path / "world/targets.json").read_text())
    assert {x["labels"]["node"]: x["targets"] for x in targets} == {
        name: [f"{host}:7601"] for name, host in hosts.items()
    }
    assert (tmp_path / "prometheus/prometheus.yaml").exists()
    assert (tmp_path / "grafana/provisioning/datasources/prometheus.yaml").exists()


def test_a_named_image_is_not_built_and_containers_can_read_whatever_the_umask(tmp_path):
    before = os.umask(0o077)
    try:
        write_project(
            tmp_path / "bed", choose_topology(city_latencies(3), 3), "example.net/overlane:7"
        )
    finally:
        os.umask(before)
    secrets = services_of(tmp_path / "bed")["secrets"]
    assert "example.net/overlane:7" in secrets["image"]
    assert "build" not in secrets
    assert {path.stat().st_mode & 0o777 for path in tmp_path.rglob("*")} == {0o644, 0o755}


def test_bad_input_writes_nothing(tmp_path):
    topology = choose_topology(city_latencies(3), 3)
    with pytest.raises(InputError, match="--image: expected an image"):
        write_project(tmp_path, topology, "a b")
    with pytest.raises(InputError, match=r"the place 'x+': name: expected a name of 1 to 100"):
        write_project(tmp_path, choose_topology(linked(["a", "x" * 101]), 2), None)
    (tmp_path / "compose.yaml").write_text("mine")
    with pytest.raises(InputError, match="holds other files"):
        write_project(tmp_path, topology, None)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


async def test_the_commands_write_a_project_and_cut_a_link(tmp_path):
    (tmp_path / "rtt.csv").write_text("from,to,rtt_ms\nx,y,1\nNew York: 1,b,30\nb,c,5\n")
    done = await overlane("testbed", "write", "bed", "--latency", "rtt.csv", cwd=tmp_path)
    assert done.status == 0
    assert "only 3 places are linked" in done.err
    done = await overlane("testbed", "cut", "new-york-1", "b", cwd=tmp_path / "bed")
    assert done.out == "New York: 1 - b: cut\n"


def test_a_locked_project_gives_one_node_the_operators_key_and_locks_before_the_catalog(tmp_path):
    topology = choose_topology(linked(["lock", "operator", "c"]), 3)
    hosts = write_project(tmp_path, topology, None, locked=True)
    services, first = services_of(tmp_path), hosts[topology.client]
    assert len(services) == len(hosts) + 10
    holders = {n for n, x in services.items() if any("operator:" in v for v in x["volumes"])}
    assert holders == {"operator", first}
    assert services[first]["command"][-2:] == ["--operator-key-file", "/operator/key"]
    assert services["lock"]["command"] == ["testbed", "lock", "--nodes=3"]
    assert services["catalog"]["depends_on"] == {
        "lock": {"condition": "service_completed_successfully"}
    }
