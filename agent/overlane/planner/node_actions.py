"""The actions that the planner asks of another node, as that node carries them out."""

from overlane.errors import RefusedError
from overlane.hosting.instances import Instances
from overlane.lanes.ingress import Ingress
from overlane.lanes.mover import LaneMover
from overlane.lanes.placement import PlacementRequest
from overlane.mesh.view import View
from overlane.policy.selection import why_not_host
from overlane.state.catalog import LiveCatalog
from overlane_protocol.calls.plans import MoveLane, Prestart


async def move_lane(
    view: View, ingress: Ingress, mover: LaneMover, caller: str, action: MoveLane
) -> None:
    """At the lane's ingress."""
    require_planner(view, caller)
    lane = ingress.lanes.get(action["lane"])
    if lane is None or lane.path[-1] != action["from"]:
        return  # it has left that host already
    if lane.per_connection:
        raise RefusedError("the lane is one TCP connection, which cannot change its host")
    if lane.room:
        raise RefusedError("the lane is in a room, which stays with its host")
    request = PlacementRequest(lane.service, lane.max_path_ms, require_host=action["to"])
    try:
        await mover.relocate(lane, request, "plan")
    except RefusedError as error:
        raise RefusedError(error.reasons.get(action["to"], str(error))) from None


async def prestart(
    view: View, catalog: LiveCatalog, instances: Instances, caller: str, action: Prestart
) -> None:
    """At the node that is to host the instance."""
    require_planner(view, caller)
    service, profile = catalog.service(action["service"]), view.nodes[view.name].profile
    if service.name in instances.running:
        return
    if state := catalog.nodes.get(view.name):
        raise RefusedError(state.why)
    ineligible = profile and why_not_host(service, view.name, profile)
    if why := ineligible or instances.why_not_start(service):
        raise RefusedError(why)
    if view.instances.at_limit(service):
        raise RefusedError(f"max_instances is {service.max_instances}")
    instances.start(service)


def require_planner(view: View, caller: str) -> None:
    if not view.may_plan(caller):
        raise RefusedError(f"{caller} has no right to plan")
