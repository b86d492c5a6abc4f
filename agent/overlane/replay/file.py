"""Reads a replay's file and its traces into a scenario."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from overlane.errors import InputError
from overlane.files.documents import read_model
from overlane.files.traces import Counts, read_trace
from overlane.files.units import duration_text
from overlane.model.catalog import lease_name
from overlane.policy.routing import Graph, Link
from overlane.replay.keys import Demand, ReplayFile
from overlane.replay.scenario import Scenario, Trace

MAX_ARRIVALS = 100_000_000  # each is replayed, so more would take many hours
MAX_PERIODS = 200_000  # nearly two years of five-minute plans; the result lists every one


def load(path: Path) -> tuple[Scenario, list[str]]:
    """Also returns a warning for whatever it had to assume."""
    file = read_model(ReplayFile, path)
    counts = [_counts(demand) for demand in file.demand]
    traces, start_s = _on_one_clock(file, counts)
    scenario = Scenario(
        config=file.plan.model_copy(update={"apply": "auto", "hook": None}),
        nodes={node.name: node.profile for node in file.nodes},
        graph=_graph(file),
        services={service.name: service.as_service() for service in file.services},
        leases={lease_name(lease.between): lease for lease in file.leases},
        traces=traces,
        warm_up_s=file.warm_up_h * file.plan.hour_s,
        start_s=start_s,
        seed=file.seed,
    )
    if fault := _size_fault(scenario):
        raise InputError(f"{path}: {fault}")
    warnings = [
        *(file.latency.warnings if file.latency else ()),
        *(warning for each in counts for warning in each.warnings),
        *(f"{path}: {doubt}" for doubt in _doubts(scenario, counts)),
    ]
    return scenario, list(dict.fromkeys(warnings))


def _counts(demand: Demand) -> Counts:
    if demand.file:
        return read_trace(demand.file, demand)
    assert demand.arrivals and demand.step_s
    times_s = [row * demand.step_s for row in range(len(demand.arrivals) + 1)]
    return Counts(times_s, list(demand.arrivals))


def _on_one_clock(file: ReplayFile, counts: list[Counts]) -> tuple[list[Trace], float]:
    """The traces, and the date of the earliest row, or 0 if none has a date."""
    first_date_s = min((each.times_s[0] for each in counts if each.dated), default=0.0)
    times = [
        np.array(each.times_s) - first_date_s * each.dated + demand.shift_h * file.plan.hour_s
        for demand, each in zip(file.demand, counts, strict=True)
    ]
    earliest_s = min(float(each[0]) for each in times)
    traces = [
        Trace(
            demand.ingress,
            demand.service,
            demand.holding_s,
            np.round(times_s - earliest_s, 6),  # a date in seconds is no more exact
            np.array(each.arrivals) * demand.scale,
        )
        for demand, each, times_s in zip(file.demand, counts, times, strict=True)
    ]
    return traces, first_date_s and first_date_s + earliest_s


def _graph(file: ReplayFile) -> Graph:
    graph: dict[str, dict[str, Link]] = {node.name: {} for node in file.nodes}
    for a in file.nodes:
        for b in file.nodes:
            if a is b or not file.latency:
                continue
            there, back = (a.place, b.place), (b.place, a.place)
            rtt_ms = 0.0 if a.place == b.place else file.latency.rtt_ms[a.place].get(b.place)
            if rtt_ms is not None:
                losses = file.latency.loss
                loss = 1 - (1 - losses.get(there, 0.0)) * (1 - losses.get(back, 0.0))
                graph[a.name][b.name] = Link(rtt_ms, loss)
    return graph


def _size_fault(scenario: Scenario) -> str | None:
    duration_s, config = scenario.duration_s, scenario.config
    arrivals = sum(float(trace.arrivals.sum()) for trace in scenario.traces)
    if not arrivals:
        return "demand: nothing arrives; every count or `scale` is 0"
    if arrivals > MAX_ARRIVALS:
        return (
            f"demand: it has {arrivals:,.0f} arrivals, and at most {MAX_ARRIVALS:,} can be "
            "replayed; lower `scale`, or use fewer rows"
        )
    if any(np.diff(trace.times_s).min() <= 0 for trace in scenario.traces):
        return "demand: some rows are under a microsecond apart; check `time_unit` and `step_s`"
    if duration_s > MAX_PERIODS * config.every_s:
        return (
            f"the demand spans {duration_text(duration_s)}, which is more than {MAX_PERIODS:,} "
            f"plans {config.every_s:g} s apart; check the traces' times, or raise `plan.every_s`"
        )
    if scenario.warm_up_s >= duration_s:
        return (
            f"warm_up_h: expected less than the demand's {duration_s / config.hour_s:.4g} hours, "
            f"got {scenario.warm_up_s / config.hour_s:g}"
        )
    if not any(t.arrivals[t.times_s[1:] > scenario.warm_up_s].any() for t in scenario.traces):
        return "warm_up_h: nothing arrives after the warm-up"
    return None


def _doubts(scenario: Scenario, counts: list[Counts]) -> Iterator[str]:
    if len({each.dated for each in counts}) > 1:
        yield "some traces have no dates; their time 0 is taken to be the others' earliest row"
    covered_s = 0.0
    for trace in sorted(scenario.traces, key=lambda trace: float(trace.times_s[0])):
        if (idle_s := trace.times_s[0] - covered_s) > scenario.config.hour_s:
            yield (
                f"the demand at {trace.ingress!r} starts {duration_text(idle_s)} after the "
                "earlier traces end; `shift_h` moves a trace"
            )
        covered_s = max(covered_s, float(trace.times_s[-1]))
    if math.ceil(scenario.duration_s / scenario.config.every_s) < 2:
        yield f"the demand lasts {duration_text(scenario.duration_s)}, and ends before any plan"
    for a, b in (lease.between for lease in scenario.leases.values()):
        if b not in scenario.graph[a]:
            yield f"latency has no value between {a!r} and {b!r}, so their lease carries nothing"
    for name, links in scenario.graph.items():
        if not links and len(scenario.graph) > 1:
            yield f"latency has no value between {name!r} and any other node"
