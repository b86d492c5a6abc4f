"""The planner of a virtual overlay. It knows only what the ingresses have seen so far."""

import math
from collections.abc import Iterable

from overlane.model.catalog import lease_name
from overlane.planner.actions import Action, removes_capacity
from overlane.planner.builder import decide
from overlane.planner.decision.paths import CandidatePaths
from overlane.planner.demand_log import DemandLog
from overlane.planner.kinds import Problem, Result
from overlane.planner.snapshot import MIN_AWAKE_PERIODS, NodeInfo, OpenLane, Snapshot, StreamKey
from overlane.replay.overlay import VirtualLane, VirtualOverlay
from overlane.replay.scenario import Scenario
from overlane.solvers import runner


def solve(problem: Problem, limit_s: float) -> Result:
    return runner.solve(problem, time_limit_s=limit_s).model_dump(by_alias=True)


def first_snapshot(scenario: Scenario) -> Snapshot:
    """Every node is awake and empty."""
    nodes = {name: NodeInfo(profile) for name, profile in scenario.nodes.items()}
    return Snapshot(scenario.config, nodes, scenario.graph, scenario.services, scenario.leases)


class VirtualPlanner:
    """Owns the ingresses' logs, and applies each decision at once. It runs no studies."""

    def __init__(self, scenario: Scenario, overlay: VirtualOverlay) -> None:
        ingresses = sorted({trace.ingress for trace in scenario.traces})
        self.logs = {name: DemandLog(scenario.config, scenario.services, 0) for name in ingresses}
        self.actions = 0  # carried out so far
        self._overlay = overlay
        self._first = first_snapshot(scenario)
        self._paths = CandidatePaths(self._first)
        self._woken_at: dict[str, float] = {}

    async def plan(
        self,
        now_s: float,
        lanes: Iterable[tuple[VirtualLane, float]],
        waiting: StreamKey | None = None,
    ) -> None:
        """`lanes` are the open ones, with when each began. A plan for one that waits only adds."""
        snapshot = await self._snapshot(now_s, lanes)
        snapshot.waiting = {waiting: 1} if waiting else {}
        plan, _ = decide(snapshot, solve, self._paths)
        for action in plan["actions"]:
            if not (waiting and removes_capacity(action)):
                self._carry_out(action, now_s)

    def wake(self, name: str, now_s: float) -> None:
        self._carry_out({"action": "wake", "node": name}, now_s)

    async def _snapshot(self, now_s: float, lanes: Iterable[tuple[VirtualLane, float]]) -> Snapshot:
        first, overlay, nodes = self._first, self._overlay, {}
        awake_since_s = now_s - MIN_AWAKE_PERIODS * first.config.every_s
        for name, node in first.nodes.items():
            state = "standby" if name in overlay.standby else "awake"
            just_woken = self._woken_at.get(name, -math.inf) > awake_since_s
            nodes[name] = NodeInfo(node.profile, overlay.usage(name), state, just_woken=just_woken)
        snapshot = Snapshot(first.config, nodes, first.graph, first.services, dict(overlay.leases))
        snapshot.lanes = [
            OpenLane(id, service.name, path, None, True, True, now_s - began_s)
            for (id, service, path), began_s in lanes
        ]
        for name, log in self.logs.items():
            await log.end_interval(now_s, now_s)
            report = {"lanes": (), "preferences": overlay.preferences[name].paths}
            snapshot.add_report(name, await log.report() | report)
        return snapshot

    def _carry_out(self, action: Action, now_s: float) -> None:
        overlay = self._overlay
        match action["action"]:
            case "resize-lease":
                overlay.resize(lease_name(action["between"]), action["to_mbps"])
            case "steer":
                overlay.preferences[action["ingress"]].set(action["service"], action["paths"])
            case "wake":
                overlay.set_standby(action["node"], False)
                self._woken_at[action["node"]] = now_s
            case "standby" if not overlay.usage(action["node"]).lanes:
                overlay.set_standby(action["node"], True)
            case _:
                return
        self.actions += 1
