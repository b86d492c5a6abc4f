"""Writes a compose project. Run as a module in a checkout, it writes the one in `docker/`."""

import json
import re
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from string import Template
from typing import Any

from overlane.config import Config
from overlane.errors import InputError
from overlane.files.validation import parse
from overlane.policy.routing import Link, Route, Router
from overlane.testbed.cities import city_latencies
from overlane.testbed.links import BASELINE, CURRENT, TARGETS, as_csv, table_of
from overlane.testbed.output_files import as_yaml, deploy_path, slugs, write_atomically
from overlane.testbed.topology import Topology, choose_topology, reachable
from overlane_protocol.keyring import KEY_BYTES, Key

CHECKOUT_NODES = 8  # of the project in `docker/`
LOADED_NODES = 16  # more would spread the demand too thin to see
RESERVED_HOSTS = "secrets links catalog load load-edge prometheus grafana localhost"
RESERVED_IF_LOCKED = "operator lock"
LISTEN = {"web": 9000, "game": 9001, "video": 9002, "voice": 9003}
SEEDS = 3  # more than one, so that a node can join while a neighbour is down
CORE_NODES = 8  # at most; they alone run `voice`
ECHO = {"command": ["python", "-m", "overlane.testbed.echo", "{port}"]}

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
        raise InputError(f"--image: expected an image, such as overlane:1.0.0, got {image!r}")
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
        config = _agent_config(topology, node, hosts)
        parse(Config, config | {"key": Key(bytes(KEY_BYTES)).reveal()}, f"the place {node!r}")
        files[Path(f"world/nodes/{host}.yaml")] = as_yaml(config)
    targets = [{"targets": [f"{host}:7601"], "labels": {"node": n}} for n, host in hosts.items()]
    files[TARGETS] = "[\n" + ",\n".join(f"  {json.dumps(each)}" for each in targets) + "\n]\n"
    files[Path("world/catalog.yaml")] = as_yaml(_catalog(topology))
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


def _agent_config(topology: Topology, name: str, hosts: Mapping[str, str]) -> dict[str, Any]:
    """`hosts` maps each node to its compose service, which is also its host name."""
    edge, index = not _may_relay(topology, name), topology.names.index(name)
    # Each place has a link to an earlier one, so these seeds join the overlay up.
    seeds = [other for other in topology.names if other in topology.rtt_ms[name]][:SEEDS]
    access_mbps = 64 if name == topology.client else 200
    return {
        "name": name,
        "role": "edge" if edge else "server",
        "api": "0.0.0.0:7601",
        "join": [f"{hosts[seed]}:7600" for seed in seeds],
        "labels": {"site": name} | ({"tier": "core"} if name in _core(topology) else {}),
        "capacity": {"cpu": 4, "memory_mib": 4096, "in_mbps": access_mbps, "out_mbps": access_mbps},
        "cost": {"per_hour": (2 + index % 4) / 10, "per_mbps_hour": 0.001},
        "drivers": [] if edge else ["process"],
        "plan": {"every_s": 60, "time_limit_s": 10},
        "emulate": "../links.csv",
    }


def _catalog(topology: Topology) -> dict[str, Any]:
    """Clients reach `game` through a relay, if the topology has a detour."""
    nearest = _routes(topology, topology.client)
    _, video, *farther = nearest.values()
    game = nearest[topology.detour.host] if topology.detour else [video, *farther][-1]
    cores = [_routes(topology, core) for core in _core(topology)]
    # A place too many hops from every core is left to be refused.
    voice_ms = max(min((r[x].rtt_ms for r in cores if x in r), default=0) for x in topology.names)
    services = [
        _service("web", reply_mbps=0.2, charge=0.001, min_instances=1),
        _service(
            "game",
            reply_mbps=0.5,
            charge=0.02,
            priority=3,
            requires={"site": game.path[-1]},
            max_rtt_ms=topology.detour.max_rtt_ms if topology.detour else _with_slack(game.rtt_ms),
        ),
        _service(
            "video",
            reply_mbps=4,
            charge=0.01,
            requires={"site": video.path[-1]},
            max_rtt_ms=_with_slack(video.rtt_ms),
            max_blocking=0.05,
        ),
        _service(
            "voice",
            reply_mbps=0.1,
            charge=0.005,
            priority=2,
            protocol="udp",
            requires={"tier": "core"},
            max_rtt_ms=_with_slack(voice_ms),
        ),
    ]
    # Video's lease is too small for the peak and the others too large, so the plan has advice.
    mbps = {frozenset(pair): 40 for pair in pairwise(game.path)}
    mbps |= {frozenset(pair): 56 for pair in pairwise(video.path)}
    leases = [
        {"between": sorted(pair), "capacity_mbps": n, "cost_per_mbps_hour": 0.02, "step_mbps": 4}
        for pair, n in mbps.items()
    ]
    return {"services": services, "leases": leases}


def _service(name: str, reply_mbps: float, **terms: object) -> dict[str, Any]:
    return {
        "name": name,
        "run": ECHO,
        "listen": LISTEN[name],
        "instance": {"cpu": 0.25, "memory_mib": 256},
        "lane": {"cpu": 0.05, "memory_mib": 16, "request_mbps": 0.1, "reply_mbps": reply_mbps},
        "max_blocking": 0.01,
        **terms,
    }


def _core(topology: Topology) -> list[str]:
    return topology.names[1::3][:CORE_NODES]


def _routes(topology: Topology, source: str) -> dict[str, Route]:
    """The fastest route to each place, nearest first."""
    graph = {a: {b: Link(ms) for b, ms in row.items()} for a, row in topology.rtt_ms.items()}
    router = Router(graph, source, lambda name: _may_relay(topology, name))
    routes = filter(None, map(router.fastest, topology.names))
    return {route.path[-1]: route for route in sorted(routes, key=lambda route: route.rtt_ms)}


def _may_relay(topology: Topology, name: str) -> bool:
    """The first place is an edge, unless the others reach each other only through it."""
    if name != topology.client:
        return True
    others = topology.names[1:]
    return len(reachable(topology.rtt_ms, others[:1], without=name)) < len(others)


def _with_slack(rtt_ms: float) -> int:
    return round(1.25 * rtt_ms + 25)


if __name__ == "__main__":
    for path, text in checkout_files().items():
        write_atomically("docker" / path, text)
