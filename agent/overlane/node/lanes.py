"""Wires the ingress, and the host's end of clients' traffic."""

from dataclasses import dataclass

from overlane.api.lanes import LaneRoutes
from overlane.lanes.ingress import Ingress
from overlane.lanes.placer import Placer
from overlane.lanes.requests import serve_reservations
from overlane.lanes.reservations import RENEW_EVERY_S, Reservations
from overlane.lanes.tcp import Arrivals, Departures
from overlane.node.ground import SWEEP_S, Ground
from overlane.node.hosting import Hosting
from overlane.node.mesh import Mesh


@dataclass(frozen=True)
class Lanes:
    ingress: Ingress
    arrivals: Arrivals

    async def close(self) -> None:
        self.arrivals.close()
        await self.ingress.close_all()


def wire_lanes(ground: Ground, mesh: Mesh, hosting: Hosting) -> Lanes:
    tasks, host = ground.tasks, hosting.host
    reservations = Reservations(mesh.calls, mesh.catalog.stamp_ms, tasks)
    serve_reservations(mesh.calls, host, reservations, tasks)
    placer = Placer(mesh.view, reservations, ground.config.nearest)
    departures = Departures(mesh.switch, host.address_for, ground.next_id)
    ingress = Ingress(mesh.view, mesh.catalog, placer, reservations, departures, ground.events)
    tasks.every(RENEW_EVERY_S, reservations.renew)
    tasks.every(SWEEP_S, ingress.sweep)
    ground.sections.append(LaneRoutes(ingress))
    return Lanes(ingress, Arrivals(mesh.switch, host.address_for))
