"""Wires gossip, channels and the catalog."""

import random
import secrets
import time
from dataclasses import dataclass

from overlane.config import is_wildcard
from overlane.errors import InputError
from overlane.mesh.advertise import InterfaceChoice, follow_advertised
from overlane.mesh.deletions import DeletionPolicy
from overlane.mesh.gossip_loop import GossipLoop
from overlane.mesh.key_rotation import KeyRotation, load_keyring
from overlane.mesh.seeds import Seeds
from overlane.mesh.view import View
from overlane.node.base import SWEEP_S, Base
from overlane.runtime.names import LOOK_UP_EVERY_S, resolve
from overlane.runtime.sockets import first_interface
from overlane.state.catalog import LiveCatalog
from overlane.transport.dialler import Dialler
from overlane.transport.emulation import POLL_S, Emulator
from overlane.transport.hellos import Hellos
from overlane.transport.listener import Listener
from overlane.transport.rpc import Rpc
from overlane.transport.tcp_checker import TcpChecker
from overlane.transport.tcp_port import TcpPort
from overlane.transport.tunnels import Tunnels
from overlane.transport.udp_port import SealedUdp, UdpPort
from overlane_protocol.address import join_address
from overlane_protocol.envelope import SESSION_BYTES
from overlane_protocol.gossip import Gossip


@dataclass(frozen=True)
class Mesh:
    """The parts of this layer that the layers above are given."""

    gossip: Gossip
    gossip_loop: GossipLoop
    udp_port: UdpPort
    listener: Listener
    view: View
    dialler: Dialler
    tcp_port: TcpPort
    rpc: Rpc
    sealed_udp: SealedUdp
    keys: KeyRotation
    catalog: LiveCatalog


async def wire_mesh(base: Base) -> Mesh:
    config, tasks, name = base.config, base.tasks, base.config.name
    emulator = Emulator(name, config.emulate) if config.emulate else None
    keyring = await load_keyring(base.store, config.cluster_key())
    session = secrets.token_bytes(SESSION_BYTES)
    address, advertised = await _own_address(base), bool(config.advertise)
    gossip = Gossip(
        name, address, session, keyring, random.Random(), time.monotonic(), advertised=advertised
    )
    source_host = "" if is_wildcard(bound := base.udp.getsockname()[0]) else bound
    listener = Listener(gossip.rejected, tasks)
    hellos = Hellos(name, session, keyring, listener)
    udp_port = UdpPort(base.udp, Tunnels(hellos, source_host), emulator)
    base.stack.callback(udp_port.close)
    base.stack.push_async_callback(tasks.cancel)
    tasks.every(1, udp_port.tunnels.sweep)
    if emulator:
        tasks.every(POLL_S, emulator.poll)

    loop = GossipLoop(gossip, udp_port)
    catalog = LiveCatalog(gossip, loop.changes, loop.flush, base.store, base.events, tasks)
    view = View(gossip, loop.changes, catalog, base.events)
    DeletionPolicy(view, gossip.replica.entries)
    dialler = Dialler(
        gossip, loop.events, loop.flush, listener, hellos, source_host, emulator, tasks
    )
    TcpChecker(gossip.tcp_checks, gossip.pinger.links, loop.events, dialler, tasks)
    tcp_port = TcpPort(view, session, keyring, listener, dialler, tasks, emulated=bool(emulator))
    loop.events.subscribe(tcp_port.drop_moved)
    tasks.every(SWEEP_S, tcp_port.drop_timed_out)
    sealed_udp = SealedUdp(
        udp_port, gossip.traversal.peers, view.links_changed, keyring, session, gossip.rejected
    )
    rpc = Rpc(tcp_port, view, base.next_id, tasks)
    rekey = gossip.sealer.rekey, hellos.rekey, sealed_udp.rekey, tcp_port.rekey
    keys = KeyRotation(keyring, config.cluster_key(), rpc, base.store, base.events, rekey)

    await catalog.load()
    tasks.every(1, catalog.save)
    base.stack.push_async_callback(catalog.save)
    return Mesh(
        gossip, loop, udp_port, listener, view, dialler, tcp_port, rpc, sealed_udp, keys, catalog
    )


def open_mesh(base: Base, mesh: Mesh) -> None:
    """Lets other agents in, once every layer is there to answer them."""
    gossip, family, flush = mesh.gossip, base.udp.family, mesh.gossip_loop.flush
    mesh.udp_port.start()
    mesh.listener.start(base.tcp)
    base.stack.callback(mesh.tcp_port.close)
    base.stack.callback(mesh.listener.close)
    seeds = Seeds(base.config.join, family, gossip, flush, base.store)
    base.tasks.spawn(seeds.run())
    if given := base.config.advertise:
        base.tasks.every(LOOK_UP_EVERY_S, lambda: follow_advertised(given, family, gossip, flush))
    elif is_wildcard(base.udp.getsockname()[0]):
        interface = InterfaceChoice(gossip, flush, lost=mesh.udp_port.tunnels.close)
        seeds.joining.subscribe(interface.joining)
        base.tasks.every(SWEEP_S, interface.follow)


async def _own_address(base: Base) -> str:
    if given := base.config.advertise:
        try:
            return (await resolve(given, base.udp.family))[0]
        except OSError as error:
            raise InputError(f"advertise: cannot resolve {given}: {error.strerror}") from None
    host, port = base.udp.getsockname()[:2]
    return join_address(first_interface(base.udp.family) if is_wildcard(host) else host, port)
