"""A plan from a snapshot: one decision on all that costs money, and then studies of the rest."""

import json
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from overlane.errors import listed
from overlane.planner.actions import Action, in_order
from overlane.planner.decision.changes import Changes
from overlane.planner.decision.outlook import expected_streams
from overlane.planner.decision.paths import CandidatePaths
from overlane.planner.decision.problem import SteeringProblem
from overlane.planner.decision.stream import mean_blocking, mean_by_load
from overlane.planner.decision.target import Target
from overlane.planner.kinds import NoDataError, Problem, Result, cdn, design, is_solved, placement
from overlane.planner.kinds.leases import LeaseStudy
from overlane.planner.snapshot import Snapshot

MIN_ARRIVALS = 100  # below this a rate's standard error is over 10%, so the plan is marked `thin`
DECISION_SHARE = 0.25  # of the time limit, and as much again for its hysteresis
MIN_TIME_SHARE = 0.1  # of the time limit, for a kind that comes after others have overrun
# A kind's time is capped by its problem's size: a small one would spend the rest on proofs.
BASE_TIME_S, BYTES_PER_S = 5.0, 4000
MAX_NAMES = 10  # in one note

Solve = Callable[[Problem, float], Result]
Part = tuple[dict[str, Any], dict[str, Problem]]  # fields of a plan, and the problems behind them


def build_plan(snapshot: Snapshot, solve: Solve) -> Part:
    deadline = time.monotonic() + snapshot.config.time_limit_s
    plan, problems = decide(snapshot, solve)
    studies, more = study(snapshot, plan["actions"], solve, deadline - time.monotonic())
    plan["actions"] = in_order(plan["actions"] + studies["actions"])
    plan["notes"] += studies["notes"]
    plan["proposed"]["servers"] = _servers_after(snapshot, plan["actions"])
    return plan | {key: plan[key] | studies[key] for key in ("skipped", "results")}, problems | more


def decide(snapshot: Snapshot, solve: Solve, paths: CandidatePaths | None = None) -> Part:
    """The quick part of a plan: all of its fields, with the actions that cost or save money."""
    arrivals, today = sum(demand.arrivals for demand in snapshot.demands), _today(snapshot)
    plan: dict[str, Any] = {
        "thin": snapshot.history_s < snapshot.config.hour_s or 0 < arrivals < MIN_ARRIVALS,
        "history_s": round(snapshot.history_s, 1),
        "today": today,
        "proposed": dict(today),
        "actions": [],
        "notes": [],
        "skipped": {},
        "results": {},
    }
    streams = expected_streams(snapshot)
    steering = SteeringProblem(snapshot, streams, paths or CandidatePaths(snapshot))
    try:
        problem = steering.as_file()
    except NoDataError as error:
        return plan | {"skipped": {"steering": str(error)}}, {}
    limit_s = DECISION_SHARE * snapshot.config.time_limit_s
    plan["results"]["steering"] = result = solve(problem, limit_s)
    if is_solved(result):
        result = _with_hysteresis(snapshot, steering, result, lambda x: solve(x, limit_s / 2))
        target = Target.of(snapshot, steering, result)
        changes = Changes(target, steering.options)
        plan["actions"] = in_order(changes.actions)
        cost = target.cost_per_hour(changes.awake, changes.sizes, changes.blocking)
        plan["proposed"] = {
            "cost_per_hour": round(cost, 6),
            "blocking": round(mean_blocking(changes.blocking, streams), 6),
            "servers": _servers_after(snapshot, changes.actions),
        }
        if changes.leaving:
            names = listed(changes.leaving, MAX_NAMES)
            plan["notes"].append(f"Later plans put these on standby, as lanes leave: {names}.")
    if not snapshot.complete:
        plan["notes"].append("Nothing is given up while some nodes' demand is unknown.")
    return plan, {"steering": problem}


def _with_hysteresis(
    snapshot: Snapshot,
    steering: SteeringProblem,
    cheapest: Result,
    solve: Callable[[Problem], Result],
) -> Result:
    """A node that a little more demand would need stays awake, or the next plan might wake it."""
    awake = set(cheapest["awake"])
    if not (dropped := snapshot.in_state("awake") - awake):
        return cheapest
    headroom = mean_by_load({stream: stream.headroom for stream in steering.options})
    higher = solve(steering.as_file(headroom=1 + headroom))
    needed = set(higher["awake"]) if is_solved(higher) else awake
    # Only for as many more nodes as it takes, since an equal one may have been swapped in.
    kept = sorted(dropped & needed, key=lambda name: (snapshot.cost_per_hour(name), name))
    del kept[max(0, len(needed) - len(awake)) :]
    kept += [name for name in dropped if snapshot.nodes[name].just_woken]
    if not kept:
        return cheapest
    revised = solve(steering.as_file(keep_awake=awake.union(kept)))
    return revised if is_solved(revised) else cheapest | {"awake": [*awake, *kept]}


def study(snapshot: Snapshot, decided: list[Action], solve: Solve, limit_s: float) -> Part:
    """The slow part: `actions`, `notes`, `skipped` and `results`, to add to those of `decide`."""
    solver, leases = _Solver(solve, limit_s), LeaseStudy(snapshot)
    notes: list[str] = []
    actions: list[Action] = []
    resized = any(a["action"] == "resize-lease" for a in decided)
    if solver.solve("dimensioning", partial(leases.problem, "dimensioning"), 1 / 8):
        notes += leases.advice(solver.results["dimensioning"])
    if solver.solve("adaptation", partial(leases.problem, "adaptation"), 1 / 12):
        actions += leases.rewards(solver.results["adaptation"], resized)
    if solver.solve("cdn", partial(cdn.problem, snapshot), 1 / 6):
        notes.append(cdn.advice(solver.problems["cdn"], solver.results["cdn"]))
    if solver.solve("design", partial(design.problem, snapshot), 1 / 2):
        notes += design.advice(snapshot, solver.results["design"])
    awake = snapshot.in_state("awake") - {a["node"] for a in decided if a["action"] == "standby"}
    if solver.solve("placement", partial(placement.problem, snapshot, awake), 1):
        actions += placement.actions(snapshot, awake, decided, solver.results["placement"])
    fields = {"actions": actions, "notes": notes, "skipped": solver.skipped}
    return fields | {"results": solver.results}, solver.problems


class _Solver:
    """Shares a time limit among kinds, and collects their problems and results."""

    def __init__(self, solve: Solve, limit_s: float) -> None:
        self.problems: dict[str, Problem] = {}
        self.results: dict[str, Result] = {}
        self.skipped: dict[str, str] = {}
        self._solve = solve
        self._least_s = MIN_TIME_SHARE * max(limit_s, 1.0)
        self._deadline = time.monotonic() + limit_s

    def solve(self, kind: str, make_problem: Callable[[], Problem], share: float) -> bool:
        try:
            self.problems[kind] = problem = make_problem()
        except NoDataError as error:
            self.skipped[kind] = str(error)
            return False
        cap_s = BASE_TIME_S + len(json.dumps(problem)) / BYTES_PER_S
        share_s = max(self._least_s, share * (self._deadline - time.monotonic()))
        self.results[kind] = self._solve(problem, min(cap_s, share_s))
        return is_solved(self.results[kind])


def _today(snapshot: Snapshot) -> dict[str, float]:
    """Its blocking is measured."""
    offered = sum(demand.rate_per_s for demand in snapshot.demands)
    refused = sum(demand.refused / demand.seconds for demand in snapshot.demands)
    cost = sum(map(snapshot.cost_per_hour, sorted(snapshot.in_state("awake", "draining"))))
    cost += sum((x.capacity_mbps or 0) * x.cost_per_mbps_hour for x in snapshot.leases.values())
    lanes = Counter((lane.service, lane.path) for lane in snapshot.lanes)
    for (name, path), count in lanes.items():
        cost += count * snapshot.lane_cost_per_hour(snapshot.services[name], path)
    return {
        "cost_per_hour": round(cost, 6),
        "blocking": round(refused / offered, 6) if offered else 0.0,
        "servers": len({path[-1] for _, path in lanes}),
    }


def _servers_after(snapshot: Snapshot, actions: list[Action]) -> int:
    """How many would have lanes."""
    moved = {action["lane"]: action["to"] for action in actions if action["action"] == "move-lane"}
    hosts = {moved.get(lane.id, lane.path[-1]) for lane in snapshot.lanes}
    asleep = {action["node"] for action in actions if action["action"] == "standby"}
    return len(hosts - asleep) or min(len(hosts), 1)
