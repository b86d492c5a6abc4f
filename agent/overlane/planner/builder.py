"""Solves each kind in turn for a snapshot. Each type of action comes from only one kind."""

import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from overlane.planner.actions import Action, in_order, removes_capacity
from overlane.planner.kinds import NoDataError, Problem, Result, cdn, design, is_solved, placement
from overlane.planner.kinds.leases import LeaseSizing
from overlane.planner.snapshot import Snapshot

MIN_ARRIVALS = 100  # below this a rate's standard error is over 10%, so the plan is marked `thin`
MIN_TIME_SHARE = 0.1  # of the time limit, for a kind that comes after others have overrun
# A kind's time is capped by its problem's size: a small one would spend the rest on proofs.
BASE_TIME_S, BYTES_PER_S = 5.0, 4000


Solve = Callable[[Problem, float], Result]


def decide(snapshot: Snapshot, solve: Solve) -> tuple[dict[str, Any], dict[str, Problem]]:
    """The quick part of a plan: all of its fields, with the actions that cost or save money."""
    limit_s = snapshot.config.time_limit_s / 3
    solver = _Solver(solve, limit_s)
    leases, notes = LeaseSizing(snapshot), []
    solver.solve("dimensioning", partial(leases.problem, "dimensioning"), 1 / 3)
    solver.solve("adaptation", partial(leases.problem, "adaptation"), 1 / 2)
    actions = leases.actions(solver.results)
    solver.solve("design", partial(design.problem, snapshot), 1)
    if "design" in solver.results:
        actions += design.actions(snapshot, solver.problems["design"], solver.results["design"])
    if not snapshot.complete:
        actions = [action for action in actions if not removes_capacity(action)]
        notes.append("Nothing is given up while some nodes' demand is unknown.")
    arrivals = sum(demand.arrivals for demand in snapshot.demands)
    return {
        "thin": snapshot.history_s < snapshot.config.hour_s or 0 < arrivals < MIN_ARRIVALS,
        "history_s": round(snapshot.history_s, 1),
        **_comparison(snapshot, leases, actions),
        "actions": in_order(actions),
        "notes": notes,
        "skipped": solver.skipped,
        "results": solver.results,
    }, solver.problems


def study(
    snapshot: Snapshot, decided: list[Action], solve: Solve, limit_s: float
) -> tuple[dict[str, Any], dict[str, Problem]]:
    """The slow part: `actions`, `notes`, `skipped` and `results`, to add to those of `decide`."""
    solver, notes, actions = _Solver(solve, limit_s), [], []
    if solver.solve("cdn", partial(cdn.problem, snapshot), 1 / 4):
        notes.append(cdn.advice(solver.problems["cdn"], solver.results["cdn"]))
    awake = snapshot.in_state("awake") - {a["node"] for a in decided if a["action"] == "standby"}
    if solver.solve("placement", partial(placement.problem, snapshot, awake), 1):
        resized = {"/".join(a["between"]) for a in decided if a["action"] == "resize-lease"}
        actions = placement.actions(snapshot, awake, resized, solver.results["placement"])
    fields = {"actions": actions, "notes": notes, "skipped": solver.skipped}
    return fields | {"results": solver.results}, solver.problems


def build_plan(snapshot: Snapshot, solve: Solve) -> tuple[dict[str, Any], dict[str, Problem]]:
    """Returns the plan's fields, and the problems that were solved."""
    deadline = time.monotonic() + snapshot.config.time_limit_s
    plan, problems = decide(snapshot, solve)
    studies, more = study(snapshot, plan["actions"], solve, deadline - time.monotonic())
    for key in ("actions", "notes"):
        plan[key] += studies[key]
    for key in ("skipped", "results"):
        plan[key] |= studies[key]
    plan["actions"] = in_order(plan["actions"])
    return plan, problems | more


class _Solver:
    """Shares a time limit among kinds, and collects their problems and results."""

    def __init__(self, solve: Solve, limit_s: float) -> None:
        self.problems: dict[str, Problem] = {}
        self.results: dict[str, Result] = {}
        self.skipped: dict[str, str] = {}
        self._solve = solve
        self._limit_s = max(limit_s, 1.0)
        self._deadline = time.monotonic() + limit_s

    def solve(self, kind: str, make_problem: Callable[[], Problem], share: float) -> bool:
        try:
            self.problems[kind] = problem = make_problem()
        except NoDataError as error:
            self.skipped[kind] = str(error)
            return False
        cap_s = BASE_TIME_S + len(json.dumps(problem)) / BYTES_PER_S
        share_s = max(MIN_TIME_SHARE * self._limit_s, share * (self._deadline - time.monotonic()))
        self.results[kind] = self._solve(problem, min(cap_s, share_s))
        return is_solved(self.results[kind])


def _comparison(snapshot: Snapshot, leases: LeaseSizing, actions: list[Action]) -> dict[str, Any]:
    """`today` and `proposed`. Today's blocking is measured; the proposed counts only new sizes."""

    def of_type(name: str) -> list[Action]:
        return [action for action in actions if action["action"] == name]

    sizes = {"/".join(action["between"]): action["to_mbps"] for action in of_type("resize-lease")}
    moved = {action["lane"]: action["to"] for action in of_type("move-lane")}
    paid = snapshot.in_state("awake", "draining")
    then = (paid | {a["node"] for a in of_type("wake")}) - {a["node"] for a in of_type("standby")}
    offered = sum(demand.rate_per_s for demand in snapshot.demands)
    refused = sum(demand.refused / demand.seconds for demand in snapshot.demands)
    saved = leases.refusals_saved(sizes) / snapshot.config.hour_s
    hosts = {moved.get(lane.id, lane.path[-1]) for lane in snapshot.lanes}
    servers_today = len({lane.path[-1] for lane in snapshot.lanes})
    servers_then = len(hosts & then) or min(len(hosts), 1)

    def figures(cost: float, refusals: float, servers: int) -> dict[str, float]:
        blocking = round(min(1.0, max(0.0, refusals) / offered), 6) if offered else 0.0
        return {"cost_per_hour": cost, "blocking": blocking, "servers": servers}

    return {
        "today": figures(_cost_per_hour(snapshot, paid, {}), refused, servers_today),
        "proposed": figures(_cost_per_hour(snapshot, then, sizes), refused - saved, servers_then),
    }


def _cost_per_hour(snapshot: Snapshot, nodes: set[str], sizes: dict[str, float]) -> float:
    cost = sum(map(snapshot.cost_per_hour, nodes))
    for lane in snapshot.lanes:
        if host := snapshot.nodes.get(lane.path[-1]):
            mbps = snapshot.services[lane.service].relay_need.in_mbps
            cost += mbps * host.profile.cost.per_mbps_hour
    for name, lease in snapshot.leases.items():
        paid_mbps = snapshot.used_mbps(name) if lease.capacity_mbps is None else lease.capacity_mbps
        cost += sizes.get(name, paid_mbps) * lease.cost_per_mbps_hour
    return round(cost, 6)
