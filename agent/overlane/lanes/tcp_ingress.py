"""Clients' TCP connections at the ingress. Each is offered again until an instance accepts it."""

import asyncio
import socket
import time
from collections.abc import Callable
from functools import partial

from overlane.lanes.ingress import Ingress
from overlane.lanes.lane import Connection, Lane
from overlane.lanes.mover import LaneMover
from overlane.lanes.tcp_connections import (
    REDIAL_S,
    Client,
    ConnectionContext,
    SplicedConnection,
    StreamConnection,
    is_far,
)
from overlane.lanes.tcp_host import InstanceDialler, resume_s_of
from overlane.lanes.traffic.lane_ends import LaneEnds
from overlane.lanes.traffic.streams import Streams
from overlane.runtime import hangups
from overlane.runtime.acceptor import Peer
from overlane.runtime.sockets import address_of, refuse_connection
from overlane.runtime.tasks import Tasks
from overlane.transport.channel_pool import ChannelPool
from overlane.transport.tcp_port import TcpPort
from overlane_protocol.address import join_address
from overlane_protocol.frames import Undelivered

MAX_CONNECTIONS_PER_LANE = 4096  # one client must not use up the agent's descriptors
FIRST_RETRY_S = 0.02  # then as long as the client has waited, up to REDIAL_S


class _HeldConnection:
    """A client between two tries. It has no reservation, so it can go wherever its lane does."""

    reservation = None

    def __init__(self, client: Client, closed: Callable[["_HeldConnection"], None]) -> None:
        self.client = client
        self._closed = closed
        hangups.watch(client.sock, self.reset)

    def use_current_path(self) -> None:
        """The next try does."""

    def reset(self) -> None:
        hangups.unwatch(self.client.sock)
        refuse_connection(self.client.sock)
        self._closed(self)


class TcpIngress:
    """Owns the connections of the clients that enter here."""

    def __init__(
        self,
        ingress: Ingress,
        mover: LaneMover,
        tcp_port: TcpPort,
        pool: ChannelPool,
        streams: Streams,
        ends: LaneEnds,
        dialler: InstanceDialler,
        next_id: Callable[[], int],
        tasks: Tasks,
    ) -> None:
        self._remote: set[StreamConnection] = set()
        self._context = ConnectionContext(
            tcp_port, pool, streams, dialler, tasks, self._closed, self._undelivered
        )
        self._ingress = ingress
        self._mover = mover
        self._ends = ends
        self._next_id = next_id
        ingress.lane_opened.subscribe(self._dial_spares)

    def accept(self, lane: Lane, sock: socket.socket, peer: Peer) -> None:
        if len(lane.connections) >= MAX_CONNECTIONS_PER_LANE:
            refuse_connection(sock)
        else:
            self._offer(lane, Client(sock, join_address(*peer), address_of(sock)))

    def sweep(self) -> None:
        now = time.monotonic()
        for connection in list(self._remote):
            connection.review(now)

    def _dial_spares(self, lane: Lane, opening_s: float) -> None:
        if "tcp" in lane.service.transports and lane.reservation.key and is_far(lane):
            self._context.pool.dial_spares(lane.path, lane.service.name)

    def _offer(self, lane: Lane, client: Client) -> None:
        reservation, end = lane.reservation, self._ends.get(lane.reservation.id)
        connection: StreamConnection | SplicedConnection
        if end is None or reservation.revoked_by:  # the lane is about to be repaired
            self._hold(lane, client, Undelivered.UNREACHABLE)
            return
        if len(reservation.path) > 1:
            connection = StreamConnection(lane, end, client, self._next_id(), self._context)
            self._remote.add(connection)
        else:
            connection = SplicedConnection(lane, end, client, self._context)
        lane.connections.add(connection)
        connection.start()

    def _closed(self, lane: Lane, connection: Connection) -> None:
        self._remote.discard(connection)
        self._ingress.connection_ended(lane, connection)

    def _undelivered(
        self, lane: Lane, connection: Connection, client: Client, why: Undelivered
    ) -> None:
        moved_on = connection.reservation is not lane.reservation
        self._hold(lane, client, Undelivered.UNREACHABLE if moved_on else why)
        self._closed(lane, connection)

    def _hold(self, lane: Lane, client: Client, why: Undelivered) -> None:
        held = _HeldConnection(client, partial(self._closed, lane))
        lane.connections.add(held)
        self._context.tasks.spawn(self._try_again(lane, held, why))

    async def _try_again(self, lane: Lane, held: _HeldConnection, why: Undelivered) -> None:
        client = held.client
        worth_it = await self._await_next_try(lane, client, why)
        if held not in lane.connections:
            return
        if worth_it:
            hangups.unwatch(client.sock)
            lane.connections.remove(held)
            self._offer(lane, client)
        else:
            held.reset()

    async def _await_next_try(self, lane: Lane, client: Client, why: Undelivered) -> bool:
        """An endpoint is left for another. An instance that the host runs is waited for."""
        service, host = lane.service, lane.path[-1]
        unreachable = why is Undelivered.UNREACHABLE
        waited_s = time.monotonic() - client.arrived_at
        if waited_s > (resume_s_of(service) if unreachable else service.start_timeout_s):
            return False
        if service.run.endpoints and not unreachable:
            first_time = host not in client.refused_by
            if first_time:
                client.refused_by += (host,)
                if await self._mover.leave_host(lane):
                    return True
            if why is Undelivered.REFUSED:
                return False
        await asyncio.sleep(min(REDIAL_S, FIRST_RETRY_S + waited_s))
        return True
