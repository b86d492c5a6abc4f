"""Wires the planner."""

from functools import partial

from overlane.node.base import Base
from overlane.node.hosting import Hosting
from overlane.node.lanes import Lanes
from overlane.node.mesh import Mesh
from overlane.planner.applier import PlanApplier
from overlane.planner.executor import ActionExecutor, move_lane, prestart
from overlane.planner.history import DemandHistory
from overlane.planner.planner import Planner, Quorum
from overlane.planner.plans import Plans
from overlane.planner.waker import StandbyWaker
from overlane_protocol import calls

STEP_S = 0.5  # the shortest interval of demand history, and the most that a plan starts late
SAVE_EVERY_S = 2  # a crash loses this much demand history; each save syncs the disk


async def wire_planner(
    base: Base, mesh: Mesh, hosting: Hosting, lanes: Lanes
) -> tuple[Plans, Planner]:
    config, store, tasks, events = base.config.plan, base.store, base.tasks, base.events
    view, catalog, rpc, ingress = mesh.view, mesh.catalog, mesh.rpc, lanes.ingress

    history = DemandHistory(config, ingress, lanes.preferences, catalog, store, rpc)
    plans = Plans(view, rpc, store, mesh.gossip_loop.publish)
    quorum = Quorum(view, store, config.forget_s)
    for part in (history, plans, quorum):
        await part.load()
    base.stack.push_async_callback(history.close)
    applier = PlanApplier(
        view, catalog, plans, ActionExecutor(config.hook, view, catalog, rpc), events
    )
    planner = Planner(config, view, catalog, plans, applier, quorum, rpc, events)
    waker = StandbyWaker(view, ingress, planner, tasks)

    rpc.serve(calls.MOVE_LANE, partial(move_lane, view, ingress, lanes.mover))
    rpc.serve(calls.PRESTART, partial(prestart, view, catalog, hosting.instances))
    for step in (history.tick, plans.refresh, quorum.update, waker.check, planner.step):
        tasks.every(STEP_S, step)
    tasks.every(SAVE_EVERY_S, history.save)
    return plans, planner
