"""A placement's summary for the terminal, and the tables and plots of its report."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial

from overlane.model.resources import Resources
from overlane.solvers.kind import Block, Figure, Plot, SolverRun, Table, filled
from overlane.solvers.placement.check import loads_of
from overlane.solvers.placement.data import ProblemData
from overlane.solvers.placement.network import yen_paths
from overlane.solvers.placement.problem import PlacedLane, Placement, PlacementResult

MAX_NAMED_BARS = 40  # more names than this do not fit along an axis
MAX_ALTERNATIVES = 100  # lanes that get an alternative path; each costs a run of Yen's algorithm
MIN_ALTERNATIVES = 10  # so few cost next to nothing, even if the solve took all the time
YEN_K = 8  # paths tried for each lane; more finds an alternative more often, but slowly

Row = list[str | float | None]


def summary(problem: Placement, result: PlacementResult) -> Sequence[str | Table]:
    return [_headline(problem, result), *filled(_servers(problem, result), _refusals(result))]


def report(problem: Placement, result: PlacementResult, run: SolverRun) -> Sequence[Block]:
    priorities, servers = _priorities(problem, result), _servers(problem, result)
    blocks: list[Block] = [_headline(problem, result)]
    if priorities.rows:
        blocks += [Plot(priorities.title, partial(_draw_priorities, priorities)), priorities]
    if result.lanes:
        blocks += [
            Plot("Load of each server", partial(_draw_loads, servers)),
            servers,
            Plot("RTT against each SLA", partial(_draw_round_trips, problem, result)),
            _round_trips(problem, result),
        ]
    relayed = _relayed(problem, result, run)
    blocks.append(relayed if relayed.rows else "No lane is relayed.")
    return [*blocks, *filled(_refusals(result))]


def _headline(problem: Placement, result: PlacementResult) -> str:
    used = {name for lane in result.lanes for name in lane.path[1:]}
    relayed = sum(len(lane.path) > 2 for lane in result.lanes)
    return (
        f"Requests served: {len(result.lanes)} of {len(result.lanes) + len(result.refused)}, "
        f"{relayed} through relays. Nodes used: {len(used)} of {len(problem.servers)}."
    )


def _priorities(problem: Placement, result: PlacementResult) -> Table:
    priority = {service.name: service.priority for service in problem.services}
    wanted = Counter(priority[name] for client in problem.clients for name in client.wants)
    served = Counter(priority[lane.service] for lane in result.lanes)
    rows: list[Row] = [
        [f"{level:g}", count, served[level], round(100 * served[level] / count, 1)]
        for level, count in sorted(wanted.items(), reverse=True)
    ]
    return Table("Demand served by priority", ["priority", "requests", "served", "served %"], rows)


def _servers(problem: Placement, result: PlacementResult) -> Table:
    loads = loads_of(problem, result.lanes)
    hosted = Counter(lane.node for lane in result.lanes)
    relayed = Counter(name for lane in result.lanes for name in lane.path[1:-1])
    rows: list[Row] = []
    for server in problem.servers:
        if hosted[name := server.name] or relayed[name]:
            shares = [
                round(100 * loads["server", name, key] / limit, 1) if limit else None
                for key in Resources._fields
                for limit in [getattr(server, key)]
            ]
            runs = ", ".join(result.instances.get(name, ()))
            rows.append([name, hosted[name], relayed[name], *shares, runs])
    columns = ["node", "hosts", "relays", "cpu %", "memory %", "in %", "out %", "runs"]
    return Table("Nodes in use", columns, rows)


def _refusals(result: PlacementResult) -> Table:
    rows = [[refusal.client, refusal.service, refusal.reason] for refusal in result.refused]
    return Table("Refused", ["client", "service", "reason"], rows)


def _rtts_by_service(result: PlacementResult) -> dict[str, list[float]]:
    rtts_ms = defaultdict(list)
    for lane in result.lanes:
        rtts_ms[lane.service].append(lane.rtt_ms)
    return rtts_ms


def _round_trips(problem: Placement, result: PlacementResult) -> Table:
    rtts_ms = _rtts_by_service(result)
    rows: list[Row] = [
        [service.name, len(ms), round(sum(ms) / len(ms), 1), max(ms), service.max_rtt_ms]
        for service in problem.services
        if (ms := rtts_ms.get(service.name))
    ]
    return Table("Round trips", ["service", "lanes", "mean ms", "worst ms", "SLA ms"], rows)


def _relayed(problem: Placement, result: PlacementResult, run: SolverRun) -> Table:
    columns = ["service", "path", "rtt ms", "direct ms", "another path within the SLA"]
    lanes = [lane for lane in result.lanes if len(lane.path) > 2]
    if not lanes:
        return Table("Relayed lanes", columns, [])
    data = ProblemData(problem)
    places = {client.name: data.network.index[client.place] for client in problem.clients}
    servers = {server.name: o for o, server in enumerate(problem.servers)}
    bounds_ms = dict(zip((service.name for service in data.services), data.bound_ms, strict=True))

    def alternative(lane: PlacedLane) -> str:
        place, host = places[lane.client], servers[lane.node]
        for path in yen_paths(data.network, place, host, bounds_ms[lane.service], YEN_K):
            if (names := [data.servers[server].name for server in path]) != lane.path[1:]:
                rtt_ms = data.network.rtt_ms(place, path)
                return f"{' → '.join([lane.client, *names])} ({rtt_ms:g} ms)"
        return "none found"

    rows: list[Row] = []
    for i, lane in enumerate(lanes):
        direct_ms = data.network.rtt_ms(places[lane.client], (servers[lane.node],))
        sought = i < MIN_ALTERNATIVES or (i < MAX_ALTERNATIVES and not run.over)
        direct = direct_ms if direct_ms < float("inf") else "no link"
        other = alternative(lane) if sought else "not sought"
        rows.append([lane.service, " → ".join(lane.path), lane.rtt_ms, direct, other])
    return Table("Relayed lanes", columns, rows)


def _draw_priorities(table: Table, figure: Figure) -> None:
    axes = figure.subplots()
    levels, wanted, served, _ = zip(*table.rows, strict=True)
    axes.bar(levels, wanted, color="lightgrey", label="refused")
    axes.bar(levels, served, label="served")
    axes.set(xlabel="priority", ylabel="requests")
    figure.legend(loc="outside right upper")


def _draw_loads(table: Table, figure: Figure) -> None:
    axes = figure.subplots()
    named = len(table.rows) <= MAX_NAMED_BARS
    for k, label in enumerate(("cpu", "memory", "in", "out")):
        shares = [float(row[3 + k] or 0) for row in table.rows]
        if named:
            axes.bar([i + 0.2 * k - 0.3 for i in range(len(shares))], shares, 0.2, label=label)
        else:
            axes.plot(sorted(shares, reverse=True), label=label)
    if named:
        names = [str(row[0]) for row in table.rows]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
    else:
        axes.set_xlabel("nodes, fullest first for each resource")
    axes.set(ylabel="% of the limit", ylim=(0, 105))
    figure.legend(loc="outside right upper")


def _draw_round_trips(problem: Placement, result: PlacementResult, figure: Figure) -> None:
    axes = figure.subplots()
    rtts_ms = _rtts_by_service(result)
    services = [service for service in problem.services if service.name in rtts_ms]
    points = [(i, ms) for i, s in enumerate(services) for ms in {round(x) for x in rtts_ms[s.name]}]
    axes.plot(*zip(*points, strict=True), "o", alpha=0.4, markersize=4, label="lanes")
    if slas := [(i, s.max_rtt_ms) for i, s in enumerate(services) if s.max_rtt_ms]:
        axes.plot(*zip(*slas, strict=True), "_", color="crimson", markersize=18, label="SLA")
    if len(services) <= MAX_NAMED_BARS:
        names = [service.name for service in services]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
    axes.set(ylabel="round trip, ms", xlim=(-0.5, len(services) - 0.5))
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right upper")
