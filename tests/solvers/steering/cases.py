"""Small problems, and a brute-force solver that uses nothing of the package's methods."""

import math
from itertools import combinations, pairwise, product
from random import Random

import numpy as np
from scipy.optimize import linprog

from overlane.solvers.steering.problem import Steering

WEB = {"name": "web", "lane": {"cpu": 1, "request_mbps": 0.5, "reply_mbps": 2}}


def demand(*paths, lanes=10, service="web", **more):
    """Each path is a string of one-letter names, or a path as the file has it."""
    paths = [{"nodes": list(path)} if isinstance(path, str) else path for path in paths]
    ingress = paths[0]["nodes"][0] if paths else "e"
    return {"service": service, "ingress": ingress, "lanes": lanes, "paths": paths, **more}


def problem(nodes, *demands, services=(WEB,), **more):
    """`e` is always there, as an ingress."""
    named = [{"name": name, **keys} for name, keys in ({"e": {}} | nodes).items()]
    parts = {"nodes": named, "services": list(services), "demands": list(demands)}
    return {"kind": "steering", **parts, **more}


def random_problem(seed, size=4, money=1.0, mbps=1.0):
    """Uses every key. Costs are round, so ties are common."""
    random = Random(seed)
    pick = random.choice
    names = [f"n{number}" for number in range(size)]
    nodes = [
        {
            "name": name,
            "cost": money * pick([0, 1, 2, 2, 5]),
            "cost_per_mbps": money / mbps * pick([0, 0, 0.05]),
            "always_awake": random.random() < 0.1,
            "cpu": pick([None, 3, 12, 12, 25, 0]),
            "memory_mib": pick([None, None, 100]),
            "in_mbps": pick([None, None, None, 30 * mbps]),
            "out_mbps": pick([None, None, None, 20 * mbps]),
        }
        for name in names
    ]
    services = [
        {
            "name": name,
            "instance": {"cpu": pick([0, 2, 4]), "memory_mib": pick([0, 60])},
            "lane": {
                "cpu": pick([0, 1, 1]),
                "memory_mib": pick([0, 2]),
                "request_mbps": mbps * pick([0, 0.5, 2]),
                "reply_mbps": mbps * pick([0.5, 1]),
            },
        }
        for name in ("web", "game")
    ]
    leases = []
    for ends in combinations(names, 2):
        if random.random() < 0.5:
            least = mbps * pick([0, 0, 4])
            most = pick([None, None, least, least + 7 * mbps])
            price = money / mbps * pick([0, 0.1, 0.3])
            between = random.sample(ends, 2)
            leases.append(
                {"between": between, "cost_per_mbps": price, "min_mbps": least, "max_mbps": most}
            )
    demands = []
    for _ in range(random.randint(1, size)):
        ingress = pick(names)
        others = [name for name in names if name != ingress]
        ways = [(ingress, *random.sample(others, pick([0, 1, 1, 2]))) for _ in range(size + 1)]
        paths = [
            {"nodes": way, "cost": money * pick([0, 0, 0.5]), "lanes": pick([None, None, 6])}
            for way in dict.fromkeys(ways)
        ]
        more = {
            "mean_lanes": pick([None, 3]),
            "refusal_cost": pick([None, 3 * money, 1e4 * money, 1e4 * money]),
        }
        lanes = pick([0, 5, 10, random.uniform(1, 20)])
        demands.append(demand(*paths, lanes=lanes, service=pick(["web", "game"]), **more))
    replicas = [{"of": random.sample(names, 3), "at_least": pick([0, 0, 1, 2])}]
    parts = {"services": services, "leases": leases, "demands": demands, "replicas": replicas}
    return {"kind": "steering", "nodes": nodes, **parts}


def brute_force(content):
    """The least cost over every state of every node: asleep, or awake with some instances."""
    model = Steering.model_validate(content)
    states = []
    for node in model.nodes:
        hosted = {d.service for d in model.demands for p in d.paths if p.nodes[-1] == node.name}
        runs = [set(x) for n in range(len(hosted) + 1) for x in combinations(sorted(hosted), n)]
        if node.cpu is None and node.memory_mib is None:
            runs = [hosted]
        states.append(runs + ([] if node.always_awake else [None]))
    best = math.inf
    for state in product(*states):
        awake = {n.name: x for n, x in zip(model.nodes, state, strict=True) if x is not None}
        fixed = sum(node.cost for node in model.nodes if node.name in awake)
        if fixed < best and all(len(awake.keys() & r.of) >= r.at_least for r in model.replicas):
            best = min(best, fixed + _routing_cost(model, awake))
    return best


def _routing_cost(model, awake):
    services = {service.name: service for service in model.services}
    nodes = {node.name: node for node in model.nodes}
    room = {}
    for name, runs in awake.items():
        taken = sum(np.array(services[service].instance_need) for service in runs)
        room |= {(name, key): x for key, x in enumerate(np.array(nodes[name].limits) - taken)}
    columns = []  # cost, bounds, its demand, and what it takes
    for lease in model.leases:
        both = {lease.between: -1, lease.between[::-1]: -1}
        room |= dict.fromkeys(both, 0)
        columns.append((lease.cost_per_mbps, (lease.min_mbps, lease.max_mbps), None, both))
    for index, each in enumerate(model.demands):
        service = services[each.service]
        up, down = service.lane.request_mbps, service.lane.reply_mbps
        refusable = each.refusal_cost is not None
        columns.append((each.refusal_cost or 0, (0, int(refusable)), index, {}))
        for path in each.paths:
            if not awake.keys() >= set(path.nodes) or service.name not in awake[path.nodes[-1]]:
                continue
            needs = dict.fromkeys(path.nodes, service.relay_need)
            needs |= {path.nodes[0]: service.client_need} | {path.nodes[-1]: service.host_need}
            lanes = each.lanes if path.lanes is None else path.lanes
            takes = {(n, key): lanes * x for n in needs for key, x in enumerate(needs[n])}
            for a, b in pairwise(path.nodes):
                takes |= {(a, b): each.lanes * up, (b, a): each.lanes * down}
            mean = each.lanes if each.mean_lanes is None else each.mean_lanes
            price = sum(nodes[n].cost_per_mbps for n in {*path.nodes[1:], path.nodes[-1]})
            columns.append((path.cost + price * mean * (up + down), (0, 1), index, takes))
    room = {key: left for key, left in room.items() if left < math.inf} | {None: 0}
    if min(room.values()) < 0:
        return math.inf
    found = linprog(
        [column[0] for column in columns],
        [[column[3].get(key, 0) for column in columns] for key in room],
        list(room.values()),
        [[column[2] == index for column in columns] for index in range(len(model.demands))],
        [1] * len(model.demands),
        [column[1] for column in columns],
    )
    return found.fun if found.success else math.inf
