"""The overlays that the plan is measured on, as replay files."""

import csv
from datetime import datetime

import yaml

from overlane.replay.file import load

LIMIT = 0.02
HOLDING_S = 120
VOICE = {
    "name": "voice",
    "lane": {"cpu": 0.01, "request_mbps": 0.25, "reply_mbps": 1},
    "max_rtt_ms": 80,
    "max_blocking": LIMIT,
}
VIDEO = {
    "name": "video",
    "lane": {"cpu": 0.03, "request_mbps": 0.5, "reply_mbps": 2},
    "max_rtt_ms": 150,
    "max_blocking": LIMIT / 2,
}


def three_servers():
    """Two edges, and a lease from each to each server. The nearest server and lease cost most."""
    servers = {"near": (10, 20, 1.0), "mid": (25, 8, 0.7), "far": (40, 5, 0.5)}
    edges = ("east", "west")
    latency = {edge: {name: rtt_ms for name, (rtt_ms, *_) in servers.items()} for edge in edges}
    latency |= {"near": {"mid": 20, "far": 35}, "mid": {"far": 20}}
    return {
        "latency": latency,
        "nodes": [{"name": edge, "role": "edge"} for edge in edges]
        + [{"name": name, "cost": {"per_hour": cost}} for name, (_, cost, _) in servers.items()],
        "services": [VOICE],
        "leases": [
            {"between": [edge, name], "capacity_mbps": 50, "cost_per_mbps_hour": price}
            for edge in edges
            for name, (*_, price) in servers.items()
        ],
    }


def ten_regions(latency_file):
    """Four edges and six servers, of which each holds about a third of the peak."""
    places = {name.split()[-1]: name for name in next(csv.reader(latency_file.open()))[1:]}
    edges = ("us-west-2", "us-east-1", "eu-west-1", "eu-central-1")
    servers = {"us-west-1": 14, "us-east-2": 8, "ca-central-1": 5}
    servers |= {"eu-west-2": 20, "eu-west-3": 9, "eu-north-1": 6}
    nodes = [{"name": edge, "role": "edge"} for edge in edges] + [
        {"name": name, "cost": {"per_hour": cost}, "capacity": {"cpu": 2}}
        for name, cost in servers.items()
    ]

    def price(edge, server):
        across_the_ocean = edge.startswith("eu") != server.startswith("eu")
        return round((0.1 + servers[server] / 100) * (2 if across_the_ocean else 1), 3)

    return {
        "latency": str(latency_file),
        "nodes": [node | {"at": places[node["name"]]} for node in nodes],
        "services": [VOICE, VIDEO],
        "leases": [
            {"between": [edge, name], "capacity_mbps": 40, "cost_per_mbps_hour": price(edge, name)}
            for edge in edges
            for name in servers
        ],
    }


def demand(folder, source, service, ingress, *, days, from_h, peak_erlangs):
    """So many days of a public trace, from an hour of it, moved to the replay's start."""
    rows = list(csv.reader(source.open()))[1:]
    first = datetime.fromisoformat(rows[0][0])
    rows = [((datetime.fromisoformat(at) - first).total_seconds(), float(n)) for at, n in rows]
    step_s, start_s = rows[1][0], from_h * 3600
    rows = [(at_s - start_s, n) for at_s, n in rows if 0 <= at_s - start_s < days * 86_400]
    file = folder / f"{service}-{ingress}.csv"
    file.write_text("time_s,arrivals\n" + "".join(f"{at_s},{n}\n" for at_s, n in rows))
    scale = peak_erlangs / (max(n for _, n in rows) / step_s * HOLDING_S)
    where = {"service": service, "ingress": ingress}
    return where | {"file": file.name, "holding_s": HOLDING_S, "scale": scale}


def scenario(folder, content):
    (folder / "replay.yaml").write_text(yaml.safe_dump(content))
    return load(folder / "replay.yaml")[0]
