"""Equations 2 to 13 of the placement paper, with each host reached by its fewest-hop path."""

import math
from collections import defaultdict
from typing import Any

from overlane.policy.routing import Link, Router
from overlane.policy.selection import missing_labels
from overlane.solvers.contract import Run, status_of
from overlane.solvers.engine.sat import SatModel, solve_sat
from overlane.solvers.placement.problem import PlacedLane, Placement, PlacementResult, Refusal

SCALE = 10**6


def ilp(problem: Placement, run: Run) -> PlacementResult:
    services = {service.name: service for service in problem.services}
    servers = {server.name: server for server in problem.servers}
    graph = {a: {b: Link(ms) for b, ms in row.items()} for a, row in problem.latency.items()}
    requests = [(client, services[name]) for client in problem.clients for name in client.wants]
    demand = sum(service.priority for _, service in requests) or 1
    model = SatModel()
    used = {name: model.new_bool_var("") for name in servers}
    runs = {(o, s): model.new_bool_var("") for o in servers for s in services}
    loads: dict[str, list[Any]] = defaultdict(list)
    for (name, service_name), variable in runs.items():
        loads[name].append((services[service_name].instance_need, variable))
    options = []
    for client, service in requests:
        router = Router(graph, client.at, lambda name: name in servers)
        choices = []
        for server in problem.servers:
            route = router.route(server.name, service.max_rtt_ms or math.inf)
            if route and server.role == "server" and not missing_labels(service, server.labels):
                choices.append(taken := model.new_bool_var(""))
                path = route.path[1:] or route.path
                model.add_implication(taken, runs[server.name, service.name])
                for name in path:
                    need = service.host_need if name == server.name else service.relay_need
                    loads[name].append((need, taken))
                    model.add_implication(taken, used[name])
                lane = PlacedLane(
                    client=client.name,
                    service=service.name,
                    node=server.name,
                    path=[client.name, *path],
                    rtt_ms=route.rtt_ms,
                )
                options.append((taken, problem.alpha * service.priority / demand, lane))
        model.add_at_most_one(choices)
    for name, load in loads.items():
        for k, limit in enumerate(servers[name].limits):
            if limit < math.inf:
                model.add(sum(round(n[k] * SCALE) * x for n, x in load) <= round(limit * SCALE))
    server_cost = (1 - problem.alpha) / max(len(servers), 1)
    model.maximize(sum(gain * x for x, gain, _ in options) - server_cost * sum(used.values()))
    solver = solve_sat(model, run)
    if solver is None:
        return PlacementResult(status="unknown", reason="time ran out")
    lanes = [lane for x, _, lane in options if solver.value(x)]
    served = {(lane.client, lane.service) for lane in lanes}
    # Other paths than those in the model can matter only where a relay is needed.
    relayed = any(len(lane.path) > 2 for _, _, lane in options)
    bound = max(problem.alpha - server_cost, 0) if relayed else solver.best_objective_bound
    return PlacementResult(
        status=status_of(solver.objective_value, bound),
        objective=solver.objective_value,
        bound=bound,
        lanes=lanes,
        refused=[
            Refusal(client=client.name, service=service.name, reason="no server is worth its cost")
            for client, service in requests
            if (client.name, service.name) not in served
        ],
        instances={
            node: sorted({lane.service for lane in lanes if lane.node == node})
            for node in sorted({lane.node for lane in lanes})
        },
    )
