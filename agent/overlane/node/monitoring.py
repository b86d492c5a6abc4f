"""Wires what watches the agent."""

from overlane.api.metrics import Metrics
from overlane.node.ground import Ground
from overlane.node.hosting import Hosting
from overlane.node.lanes import Lanes
from overlane.node.mesh import Mesh
from overlane.planner.plans import Plans


def wire_monitoring(
    ground: Ground, mesh: Mesh, hosting: Hosting, lanes: Lanes, plans: Plans
) -> None:
    metrics = Metrics(
        mesh.view, mesh.port, mesh.switch, mesh.gossip.rejected, hosting.ledger, lanes.ingress
    )
    mesh.gossiper.on_lag.append(metrics.loop_lag.observe)
    ground.sections.append(metrics)
