"""Wires the planner."""

from overlane.api.plan import PlanRoutes
from overlane.node.ground import Ground
from overlane.node.hosting import Hosting
from overlane.node.lanes import Lanes
from overlane.node.mesh import Mesh
from overlane.planner.planner import Planner
from overlane.planner.plans import Plans


async def wire_planner(ground: Ground, mesh: Mesh, hosting: Hosting, lanes: Lanes) -> Plans:
    plans = Plans(mesh.view, mesh.calls, ground.store, mesh.gossiper.publish)
    await plans.load()
    planner = Planner(
        ground.config.plan,
        mesh.view,
        mesh.catalog,
        lanes.ingress.lanes,
        plans,
        mesh.calls,
        ground.events,
    )
    ground.tasks.every(0.5, planner.step)
    ground.sections.append(PlanRoutes(plans, planner))
    return plans
