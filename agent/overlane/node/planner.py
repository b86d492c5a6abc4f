"""Wires the planner."""

from dataclasses import dataclass
from functools import partial

from overlane.node.base import Base
from overlane.node.hosting import Hosting
from overlane.node.lanes import Lanes
from overlane.node.mesh import Mesh
from overlane.planner.applier import PlanApplier
from overlane.planner.booting import BootingNodes
from overlane.planner.executor import ActionExecutor
from overlane.planner.history import DemandHistory
from overlane.planner.maker import PlanMaker
from overlane.planner.node_actions import move_lane, prestart
from overlane.planner.plan_events import PlanEvents
from overlane.planner.planner import Planner
from overlane.planner.plans import Plans
from overlane.planner.quorum import Quorum
from overlane.planner.steering_table import SteeringTable
from overlane.planner.waker import StandbyWaker
from overlane_protocol import calls

STEP_S = 0.5  # the shortest interval of demand history, and how often the election is checked
SAVE_EVERY_S = 2  # a crash loses this much demand history; each save syncs the disk


@dataclass(frozen=True)
class Planning:
    """The parts of this layer that the API is given."""

    plans: Plans
    planner: Planner
    steering: SteeringTable


async def wire_planner(base: Base, mesh: Mesh, hosting: Hosting, lanes: Lanes) -> Planning:
    config, store, tasks, events = base.config.plan, base.store, base.tasks, base.events
    view, catalog, rpc, ingress = mesh.view, mesh.catalog, mesh.rpc, lanes.ingress

    history = DemandHistory(config, ingress, lanes.preferences, catalog, store, rpc)
    plans = Plans(view, rpc, store, mesh.gossip_loop.publish)
    quorum = Quorum(view, store, config.forget_s)
    steering = SteeringTable(lanes.preferences, view, catalog, store, rpc, events, tasks)
    for part in (history, plans, quorum, steering):
        await part.load()
    plan_events = PlanEvents(events)
    executor = ActionExecutor(config.hook, view, catalog, rpc)
    booting = BootingNodes(view, catalog)
    applier = PlanApplier(config, view, catalog, plans, booting, executor, plan_events, tasks)
    maker = PlanMaker(config, view, catalog, plans, booting, rpc, tasks)
    planner = Planner(config, view, catalog, plans, maker, applier, quorum, rpc, plan_events)
    waker = StandbyWaker(
        config, view, catalog, ingress, lanes.preferences, plans, planner, booting, tasks
    )
    for close in (history.close, plans.save):
        base.stack.push_async_callback(close)

    rpc.serve(calls.MOVE_LANE, partial(move_lane, view, ingress, lanes.mover))
    rpc.serve(calls.PRESTART, partial(prestart, view, catalog, hosting.instances))
    for step in (history.tick, plans.follow, quorum.update, waker.check, planner.step):
        tasks.every(STEP_S, step)
    tasks.every(SAVE_EVERY_S, history.save)
    tasks.every(SAVE_EVERY_S, plans.save)
    return Planning(plans, planner, steering)
