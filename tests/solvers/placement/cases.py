"""Tiny awkward problems, and their optima by trying everything."""

import math
import random
from itertools import combinations, pairwise, permutations

from overlane.solvers import solve

METHODS = ("auto", "ilp", "gsp", "osp")


def problem(latency, servers, services, clients, **more):
    """Servers, services and clients are {name: keys}."""
    parts = {"servers": servers, "services": services, "clients": clients}
    lists = {k: [{"name": name, **keys} for name, keys in v.items()] for k, v in parts.items()}
    return {"kind": "placement", "latency": latency, **lists, **more}


def paths_of(result):
    return {lane.client: lane.path[1:] for lane in result.lanes}


def reasons(content, method="auto"):
    return [refusal.reason for refusal in solve(content, method).refused]


def tiny(seed):
    draw = random.Random(seed)
    pick = draw.choice

    def some(**options):
        return {key: value for key, of in options.items() if (value := pick(of)) is not None}

    places = "pqrstu"
    latency = {place: {} for place in places}
    for a, b in combinations(places, 2):
        if draw.random() < 0.8:
            latency[a][b] = latency[b][a] = pick([5, 10, 10, 15, 40, 90])
    servers = {
        f"n{i}": some(
            at=[places[i], places[i], pick(places)],
            role=["server"] * 4 + ["relay", "relay", "edge"],
            labels=[None, {"gpu": "true"}],
            cpu=[None, 0.3, 1, 1],
            memory_mib=[None, 300, 1000],
            in_mbps=[None, 2, 3],
            out_mbps=[None, 2, 4],
        )
        for i in range(draw.randint(2, 5))
    }
    services = {
        name: some(
            priority=[None, None, 0, 2, 0.7, math.pi],
            requires=[None, {"gpu": "true"}],
            instance=[some(cpu=[None, 0.1], memory_mib=[None, 200])],
            lane=[
                some(
                    cpu=[None, 0.1, 1 / 3, 0.5],
                    memory_mib=[None, 100],
                    request_mbps=[None, 0.5, 1],
                    reply_mbps=[None, 1, 2],
                )
            ],
            max_rtt_ms=[None, 20, 30, 45],
            max_instances=[None, None, None, 1],
        )
        for name in "xy"
    }
    wants = [["x"], ["y"], pick([[], ["x"], ["x", "y"]]), pick([["x"], ["y"]])]
    clients = {
        f"n{i}": some(at=places, wants=[each], in_mbps=[None, None, 2], out_mbps=[None, 1])
        for i, each in enumerate(wants)
    }
    options = some(
        alpha=[None, None, None, 1, 0.5], routing=[None] * 4 + [False], nearest=[None, 1]
    )
    return problem(latency, servers, services, clients, **options)


def mixed(seed):
    """Amounts far apart in one problem, and limits that some lanes just fit or just miss."""
    draw = random.Random(seed)
    pick = draw.choice
    unit, sizes = pick([1, 3.7e-5, 1e-9, 731.3]), pick([[1], [1, 1, 1e9], [1, 1e-9], [1, 1e4, 1e8]])

    def amount():
        return unit * pick(sizes) * pick([0, 0.1, 1 / 3, 0.7, 1, 2, draw.uniform(0.1, 2)])

    def limit(needs):
        exact = sum(pick(needs) for _ in range(draw.randint(1, 3)))
        return pick([1e12, 1e15, exact, exact, exact, exact * (1 - 1e-8), exact * (1 + 1e-8)])

    keys = {"cpu": "cpu", "in_mbps": "request_mbps", "out_mbps": "reply_mbps"}
    services = {
        name: {
            "priority": pick([1, 1, 2, 0.7, math.pi, 1e-6, 1e6]),
            "instance": {"cpu": pick([0, 0, amount()])},
            "lane": {key: amount() for key in keys.values()},
            "max_rtt_ms": pick([0.3, 0.3, 0.7, 1e12]),
        }
        for name in "xyz"
    }
    needs = {key: [s["lane"][of] for s in services.values()] for key, of in keys.items()}
    servers = {name: {"at": name} | {key: limit(needs[key]) for key in keys} for name in "abc"}
    latency = {place: {} for place in "abcpq"}
    for a, b in combinations(latency, 2):
        latency[a][b] = latency[b][a] = pick([1e-9, 0.1, 0.1, 0.2, 0.2, 0.4, 1e12])
    clients = {
        f"c{i}": {"at": pick("pq"), "wants": draw.sample("xyz", 2)}
        | pick([{}, {"in_mbps": limit(needs["out_mbps"])}])
        for i in range(3)
    }
    return problem(latency, servers, services, clients, alpha=pick([0.8, 0.8, 1, 0.999999, 0.5]))


def every_path(content, client, service):
    servers = content["servers"]
    relays = [o for o in servers if o.get("role") != "edge" and content.get("routing", True)]
    for host in servers:
        capable = service.get("requires", {}).items() <= host.get("labels", {}).items()
        if capable and host.get("role", "server") == "server":
            others = [o for o in relays if o is not host]
            for via in (p for n in range(len(others) + 1) for p in permutations(others, n)):
                hops = pairwise(node["at"] for node in (client, *via, host))
                ms = sum(0 if a == b else content["latency"][a].get(b, math.inf) for a, b in hops)
                if ms < math.inf and ms <= service.get("max_rtt_ms", ms) * (1 + 1e-14):
                    yield frozenset(o["name"] for o in via), host["name"]


def brute_force(content, slack=1e-14):
    """The best (objective, -moves). Every lane with a `now` must be served.

    A limit may be exceeded by `slack` of itself, which by default is only rounding.
    """
    services = {service["name"]: service for service in content["services"]}
    requests = [(c, services[name]) for c in content["clients"] for name in c["wants"]]
    ways = [set(every_path(content, *request)) for request in requests]
    limits = {("server", o["name"], k): v for o in content["servers"] for k, v in o.items()}
    limits |= {("client", c["name"], k): v for c in content["clients"] for k, v in c.items()}
    alpha = content.get("alpha", 0.8)
    demand = sum(service.get("priority", 1) for _, service in requests) or 1
    best = {}

    def search(i, load, instances, used, served, moves):
        if i == len(requests):
            value = alpha * served / demand - (1 - alpha) * len(used) / len(content["servers"])
            return round(value, 12), -moves
        state = (i, frozenset(load.items()), instances, used, served, moves)
        if state in best:
            return best[state]
        client, service = requests[i]
        name, lane, now = service["name"], service["lane"], client.get("now", {})
        up, down = lane.get("request_mbps", 0), lane.get("reply_mbps", 0)
        values = [] if name in now else [search(i + 1, load, instances, used, served, moves)]
        for via, host in ways[i]:
            needs = [("server", host, k, lane.get(k, 0)) for k in ("cpu", "memory_mib")]
            needs += [("server", host, "in_mbps", up), ("server", host, "out_mbps", down)]
            needs += [("client", client["name"], "in_mbps", down)]
            needs += [("client", client["name"], "out_mbps", up)]
            needs += [("server", o, k, up + down) for o in via for k in ("in_mbps", "out_mbps")]
            if (name, host) not in instances:
                needs += [("server", host, k, v) for k, v in service["instance"].items()]
            more, running = dict(load), instances | {(name, host)}
            for *key, amount in needs:
                if tuple(key) in limits:
                    more[tuple(key)] = more.get(tuple(key), 0) + amount
            moved = moves + (now.get(name, host) != host)
            if (
                all(amount <= limits[key] * (1 + slack) for key, amount in more.items())
                and sum(s == name for s, _ in running) <= service.get("max_instances", math.inf)
                and moved <= content.get("max_moves", math.inf)
            ):
                total = served + service.get("priority", 1)
                values.append(search(i + 1, more, running, used | via | {host}, total, moved))
        best[state] = max(values, default=(-math.inf, 0))
        return best[state]

    return search(0, {}, frozenset(), frozenset(), 0, 0)
