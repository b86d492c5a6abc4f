"""Wires locking, invites and revocations."""

from overlane.api.trust import TrustRoutes
from overlane.mesh.authority import Authority
from overlane.mesh.locker import Locker
from overlane.mesh.operator_keys import OperatorKeys
from overlane.mesh.standings import Standings
from overlane.model.records import OperatorApi
from overlane.node.api_address import advertised_api
from overlane.node.base import Base
from overlane.node.mesh import Mesh
from overlane.planner.planner import Planner
from overlane.state.operator_key import SECTION


def wire_trust(base: Base, mesh: Mesh, planner: Planner) -> TrustRoutes:
    gossip, view, catalog, key = mesh.gossip, mesh.view, mesh.catalog, mesh.operator_key
    standings = Standings(gossip, view, catalog, base.identity, planner.quorum.missing, mesh.rpc)
    locker = Locker(gossip, view, catalog, key, standings, planner.elected, base.events)
    authority = Authority(gossip, view, catalog, key, standings, base.events)
    operators = OperatorKeys(gossip, catalog, key, standings, base.events)
    if base.config.operator_key_file:
        api, _ = advertised_api(base, gossip.replica.me.address)
        mesh.gossip_loop.publish(SECTION, OperatorApi(api=api))
        base.tasks.every(1, authority.confirm_invited)
    return TrustRoutes(gossip.credentials, key, locker, authority, operators)
