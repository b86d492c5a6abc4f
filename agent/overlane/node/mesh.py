"""Wires gossip, channels and the catalog."""

import asyncio
import random
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass

from overlane.config import NO_KEY
from overlane.errors import InputError, OverlaneError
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
from overlane.state.operator_key import OperatorKey
from overlane.state.store import StoreError
from overlane.transport.dialler import Dialler
from overlane.transport.emulation import POLL_S, Emulator
from overlane.transport.hellos import Hellos
from overlane.transport.listener import Listener
from overlane.transport.rpc import Rpc
from overlane.transport.tcp_checker import TcpChecker
from overlane.transport.tcp_port import TcpPort
from overlane.transport.tunnels import Tunnels
from overlane.transport.udp_port import SealedUdp, UdpPort
from overlane_protocol.address import is_wildcard, join_address
from overlane_protocol.gossip import Gossip
from overlane_protocol.keyring import KEY_BYTES
from overlane_protocol.messages import Entry, Item
from overlane_protocol.trust.certificates import MEMBER
from overlane_protocol.trust.keychain import Keychain
from overlane_protocol.trust.operators import OPERATORS
from overlane_protocol.trust.signed_catalog import COMPLETE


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
    operator_key: OperatorKey
    catalog: LiveCatalog
    seeds: Seeds


async def wire_mesh(base: Base) -> Mesh:
    config, tasks, name = base.config, base.tasks, base.config.name
    emulator = await asyncio.to_thread(Emulator, name, config.emulate) if config.emulate else None
    keyring = await load_keyring(base.store, config.cluster_key())
    keychain = Keychain(name, secrets.token_bytes(KEY_BYTES), keyring)
    address, advertised = await _own_address(base), bool(config.advertise)
    gossip = Gossip(keychain, address, random.Random(), time.monotonic(), advertised=advertised)
    source_host = "" if is_wildcard(bound := base.udp.getsockname()[0]) else bound
    listener = Listener(gossip.rejected, tasks)
    hellos = Hellos(keychain, listener)
    udp_port = UdpPort(base.udp, Tunnels(hellos, source_host), emulator)
    base.stack.callback(udp_port.close)
    base.stack.push_async_callback(tasks.cancel)
    tasks.every(1, udp_port.tunnels.sweep)
    if emulator:
        tasks.every(POLL_S, emulator.poll)

    loop = GossipLoop(gossip, udp_port)
    operator_key = OperatorKey(config.operator_key_file, gossip)
    catalog = LiveCatalog(
        gossip, loop.changes, loop.flush, operator_key.require, base.store, base.events, tasks
    )
    view = View(gossip, loop.changes, catalog, base.events)
    DeletionPolicy(view, gossip.replica.entries)
    dialler = Dialler(
        gossip, loop.events, loop.flush, listener, hellos, source_host, emulator, tasks
    )
    TcpChecker(gossip.tcp_checks, gossip.pinger.links, loop.events, dialler, tasks)
    tcp_port = TcpPort(view, gossip.credentials, listener, dialler, tasks, emulated=bool(emulator))
    loop.events.subscribe(tcp_port.follow)
    tasks.every(SWEEP_S, tcp_port.drop_timed_out)
    sealed_udp = SealedUdp(
        udp_port, gossip.traversal.peers, view.links_changed, keychain, gossip.rejected
    )
    rpc = Rpc(tcp_port, view, base.next_id, tasks)
    keys = KeyRotation(keychain, config.cluster_key(), rpc, base.store, base.events, tcp_port.rekey)

    await _load(base, gossip, loop, catalog)
    tasks.every(1, catalog.save)
    base.stack.push_async_callback(catalog.save)
    return Mesh(
        gossip,
        loop,
        udp_port,
        listener,
        view,
        dialler,
        tcp_port,
        rpc,
        sealed_udp,
        keys,
        operator_key,
        catalog,
        Seeds(config.join, base.udp.family, gossip, loop.flush, base.store),
    )


async def _load(base: Base, gossip: Gossip, loop: GossipLoop, catalog: LiveCatalog) -> None:
    """The catalog and the identity. Either one is enough to know that the overlay is locked."""
    identity, credentials = base.identity, gossip.credentials
    credentials.key, credentials.claim = identity.key, identity.claim
    await catalog.load(identity.entries)
    if credentials.catalog is None and gossip.keychain.cluster is None:
        raise InputError(NO_KEY)
    if credentials.catalog and not (credentials.key and credentials.certificate):
        raise InputError(
            f"The overlay is locked, and {identity.path} holds no certificate. "
            f"`overlane invite {base.config.name}` makes an invite to start with."
        )
    await identity.save(credentials)
    if why := gossip.why_out:
        raise OverlaneError(why)

    async def save() -> None:
        with suppress(StoreError):  # the catalog has both too, and reports a failing disk
            await identity.save(credentials)

    def follow(item: Item) -> None:
        if isinstance(item, Entry) and item.key in (OPERATORS, COMPLETE, MEMBER + base.config.name):
            base.tasks.spawn(save())

    loop.changes.subscribe(follow)
    base.stack.push_async_callback(save)


def open_mesh(base: Base, mesh: Mesh) -> None:
    """Lets other agents in, once every layer is there to answer them."""
    gossip, family, flush = mesh.gossip, base.udp.family, mesh.gossip_loop.flush
    mesh.udp_port.start()
    mesh.listener.start(base.tcp)
    base.stack.callback(mesh.tcp_port.close)
    base.stack.callback(mesh.listener.close)
    base.tasks.spawn(mesh.seeds.run())
    if given := base.config.advertise:
        base.tasks.every(LOOK_UP_EVERY_S, lambda: follow_advertised(given, family, gossip, flush))
    elif is_wildcard(base.udp.getsockname()[0]):
        interface = InterfaceChoice(gossip, flush, lost=mesh.udp_port.tunnels.close)
        mesh.seeds.joining.subscribe(interface.joining)
        base.tasks.every(SWEEP_S, interface.follow)


async def _own_address(base: Base) -> str:
    if given := base.config.advertise:
        try:
            return (await resolve(given, base.udp.family))[0]
        except OSError as error:
            raise InputError(f"advertise: cannot resolve {given}: {error.strerror}") from None
    host, port = base.udp.getsockname()[:2]
    return join_address(first_interface(base.udp.family) if is_wildcard(host) else host, port)
