"""Wires what tells people and programs about the overlay."""

from overlane.api.health import HealthRoutes
from overlane.node.ground import Ground
from overlane.node.hosting import Hosting
from overlane.node.lanes import Lanes
from overlane.node.mesh import Mesh
from overlane.planner.plans import Plans


async def wire_api(
    ground: Ground, mesh: Mesh, hosting: Hosting, lanes: Lanes, plans: Plans
) -> None:
    def why_not_ready() -> str | None:
        if state := mesh.view.withdrawn.get(mesh.view.name):
            return f"This node takes no new lanes: {state.why}."
        rival = mesh.gossip.identity.rival
        return f"The agent at {rival.address} may have this one's name." if rival else None

    ground.sections.append(HealthRoutes(why_not_ready, ground.events))
