"""Writes a compose project. Run as a module in a checkout, it writes the one in `docker/`."""

import json
import re
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from string import Template

from overlane.config import Config
from overlane.errors import InputError
from overlane.files.validation import parse
from overlane.testbed.cities import city_latencies
from overlane.testbed.links import BASELINE, CURRENT, TARGETS, as_csv, table_of
from overlane.testbed.output_files import as_yaml, deploy_path, slugs, write_atomically
from overlane.testbed.topology import Topology, choose_topology
from overlane.testbed.world import LISTEN, agent_config, catalog
from overlane_protocol.keyring import KEY_BYTES, Key

CHECKOUT_NODES = 8  # of the project in `docker/`
LOADED_NODES = 16  # more would spread the demand too thin to see
RESERVED_HOSTS = "secrets links catalog load load-edge load-rooms prometheus grafana localhost"
RESERVED_IF_LOCKED = "operator lock"

_BUILD = """
    build:
      context: {context}
      dockerfile: docker/Dockerfile
      args: [PYTHON_IMAGE]"""

_AGENT = """\
  {host}:
    <<: *agent
    command: [agent, --config, /world/nodes/{host}.yaml]
    volumes: ["{volume}:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro"]
"""

# The first node's. It is an edge if the topology allows, so no instance runs beside the key.
_OPERATORS_AGENT = """\
  {host}:
    <<: *agent
    command: [agent, --config, /world/nodes/{host}.yaml, --operator-key-file, /operator/key]
    volumes: ["{volume}:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro",
      "operator:/operator:ro"]
    depends_on:
      secrets: {{condition: service_completed_successfully}}
      links: {{condition: service_completed_successfully}}
      operator: {{condition: service_completed_successfully}}
"""

_INVITE = """
    OVERLANE_INVITE: ${INVITE:-} # for one node: INVITE=... docker compose up -d --no-deps NODE"""

_LOCK = """
  # Makes the operator's key once, in a volume that only {ingress} mounts.
  operator:
    <<: *overlane
    network_mode: none
    healthcheck: {{disable: true}}
    entrypoint: [sh, -ec]
    command:
      - umask 077; test -s key || overlane keygen --operator >key
    volumes: ["operator:/var/lib/overlane"]
    depends_on:
      secrets: {{condition: service_completed_successfully}}

  # Locks the overlay once every node is a member. At later starts it changes nothing.
  lock:
    <<: *client
    command: [testbed, lock, --nodes={count}]
    depends_on:
      {ingress}: {{condition: service_healthy}}
"""


class _Template(Template):
    """Marks its placeholders with @, because compose has its own use for $."""

    delimiter = "@"


def write_project(
    folder: Path, topology: Topology, image: str | None, *, locked: bool = False
) -> dict[str, str]:
    """Returns each node's compose service. With no `image`, a checkout builds its own."""
    if image is not None and not re.fullmatch(r"[A-Za-z0-9][\w.:/@-]*", image):
        raise InputError(f"--image: expected an image, such as overlane:1.1.0, got {image!r}")
    if folder.is_dir() and any(folder.iterdir()) and not (folder / BASELINE).exists():
        raise InputError(f"{folder} holds other files than a testbed's; name a new folder.")
    source = deploy_path("").parent
    buildable = image is None and (source / "docker/Dockerfile").exists()
    context = str(source) if buildable else None
    files = project_files(topology, image, context=context, locked=locked)
    for name, text in (files | {CURRENT: files[BASELINE]}).items():
        write_atomically(folder / name, text)
    for part in ("prometheus", "grafana"):
        for path in deploy_path(part).rglob("*"):
            inside = path.relative_to(deploy_path(part))
            if path.suffix in (".yaml", ".json") and "tests" not in inside.parts:
                write_atomically(folder / part / inside, path.read_text(encoding="utf-8"))
    return _host_names(topology, locked)


def checkout_files() -> dict[Path, str]:
    """The contents of `docker/`, which uses the checkout's `deploy/` where it lies."""
    topology = choose_topology(city_latencies(CHECKOUT_NODES), CHECKOUT_NODES)
    files = partial(
        project_files, topology, None, context="..", deploy="../deploy", name="overlane"
    )
    return files() | {Path("compose.locked.yaml"): files(locked=True)[Path("compose.yaml")]}


def project_files(
    topology: Topology,
    image: str | None,
    *,
    context: str | None,
    deploy: str = ".",
    name: str = "",
    locked: bool = False,
) -> dict[Path, str]:
    hosts = _host_names(topology, locked)
    files = {BASELINE: as_csv(table_of(topology.rtt_ms, topology.loss))}
    for node, host in hosts.items():
        config = agent_config(topology, node, hosts)
        parse(Config, config | {"key": Key(bytes(KEY_BYTES)).reveal()}, f"the place {node!r}")
        files[Path(f"world/nodes/{host}.yaml")] = as_yaml(config)
    targets = [{"targets": [f"{host}:7601"], "labels": {"node": n}} for n, host in hosts.items()]
    files[TARGETS] = "[\n" + ",\n".join(f"  {json.dumps(each)}" for each in targets) + "\n]\n"
    files[Path("world/catalog.yaml")] = as_yaml(catalog(topology))
    ingress, *others = hosts.values()
    volumes = [*(["operator"] if locked else []), *map(_volume, hosts.values())]
    template = _Template(Path(__file__).with_name("compose.template").read_text())
    files[Path("compose.yaml")] = template.substitute(
        count=len(hosts),
        name=name and f"\nname: {name}\n",
        image=f"${{OVERLANE_IMAGE:-{image or 'overlane:' + version('overlane')}}}",
        pull_policy="missing" if image else "never",  # a registry's `overlane` is not ours
        build=_BUILD.format(context=json.dumps(context.replace("$", "$$"))) if context else "",
        ingress=ingress,
        agents=_agents(hosts, locked),
        invite=_INVITE if locked else "",
        lock=_LOCK.format(ingress=ingress, count=len(hosts)) if locked else "",
        before_catalog="lock: {condition: service_completed_successfully}"
        if locked
        else f"{ingress}: {{condition: service_healthy}}",
        also="".join(f",\n      --also={host}:7601" for host in others[: LOADED_NODES - 1]),
        deploy=deploy,
        volumes="\n".join(f"  {volume}:" for volume in volumes),
    )
    return files


def _host_names(topology: Topology, locked: bool) -> dict[str, str]:
    reserved = f"{RESERVED_HOSTS} {RESERVED_IF_LOCKED}" if locked else RESERVED_HOSTS
    return slugs(topology.names, reserved.split())


def _volume(host: str) -> str:
    """Compose would take a single letter for a Windows drive."""
    return host if len(host) > 1 else f"node_{host}"


def _agents(hosts: Mapping[str, str], locked: bool) -> str:
    """Only the edge publishes ports: any agent shows the whole overlay."""
    ports = ["${AGENT_PORT:-7601}:7601"]
    for service, port in LISTEN.items():
        ports.append(f"${{{service.upper()}_PORT:-{port}}}:{port}{'/udp' * (service == 'voice')}")
    ingress, *others = hosts.values()
    blocks = [
        (_OPERATORS_AGENT if locked else _AGENT).format(host=ingress, volume=_volume(ingress))
    ]
    blocks += [_AGENT.format(host=host, volume=_volume(host)) for host in others]
    blocks[0] += "    ports:\n" + "".join(f'      - "127.0.0.1:{port}"\n' for port in ports)
    return "\n".join(blocks)


if __name__ == "__main__":
    for path, text in checkout_files().items():
        write_atomically("docker" / path, text)
