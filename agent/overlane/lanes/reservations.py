"""Reserving along a path: all or nothing, and renewed for as long as it is wanted."""

import asyncio
import math
import secrets
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from overlane.errors import OverlaneError, RefusedError
from overlane.hosting.ledger import GRANT_TTL_S
from overlane.model.catalog import Service
from overlane.runtime.tasks import Tasks
from overlane.transport.peers import Path
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls import A, Call
from overlane_protocol.calls.lanes import Release, ReservationRequest
from overlane_protocol.calls.rooms import RoomClaim, RoomId, RoomReservation

RENEW_EVERY_S = GRANT_TTL_S / 4  # so a grant outlasts two lost renewals
RENEWED_PER_CALL = 5000  # each call is one step of the event loop, at both ends
ANSWER_WITHIN_S = 5.0  # as for any call; a host also gets the service's start timeout
FLOW_IDLE_S = 120.0  # servers know a UDP client by its source port, so a pause should not change it


class NodeRefusedError(RefusedError):
    """One node of the path refused, or did not answer."""

    def __init__(self, node: str, error: OverlaneError) -> None:
        cause = error.cause if isinstance(error, RefusedError) else "unreachable"
        super().__init__(str(error), getattr(error, "reasons", None), cause=cause)
        self.node = node
        self.lease_to = next(iter(self.reasons), None) if cause == "lease" else None


@dataclass(eq=False)
class JoinedRoom:
    """A room, as an ingress with lanes in it last heard from its host."""

    id: RoomId
    host: str = ""
    ingresses: frozenset[str] = frozenset()
    lanes: int = 0
    may_leave: bool = False  # its host drains, and would let it go now
    moving: asyncio.Lock = field(default_factory=asyncio.Lock)

    def __str__(self) -> str:
        service, name, of_client = self.id
        return f"the {service} lanes from {name}" if of_client else f"room {name!r} of {service}"


class RoomTerms(NamedTuple):
    """What only the host is told of a lane's room."""

    claim: RoomClaim
    may_open: bool
    start_first: bool


@dataclass(eq=False)
class Reservation:
    """A place at one host, and bandwidth on a path to it. The path may change."""

    id: str
    first_id: str = ""  # of the lane's first reservation, if this is a later one
    backup_for: str = ""  # the reservation that this is a second path of
    room: JoinedRoom | None = None
    key: bytes | None = None  # shared with the host, unless that is of release 1.0
    path: Path = ()
    version: int = 0
    released: bool = False
    changing: bool = False
    revoked_by: str | None = None  # a node of the path that took its grant back
    lapsed: bool = False  # it did so only for want of a renewal
    asked: set[str] = field(default_factory=set)  # every node that may hold something for it
    flows_until: float = 0.0  # once the lane has left, the UDP flows that were answered here stay
    flow_used_at: float = -math.inf

    @property
    def lane_key(self) -> str:
        """What owners know the lane by, whatever its host: the id of its first reservation."""
        return self.first_id or self.id

    def keeps_flows(self, now: float) -> bool:
        gone = self.released or self.revoked_by
        return not gone and now < min(self.flows_until, self.flow_used_at + FLOW_IDLE_S)


def _rounds(path: Path, *, moving: bool, preempt: bool) -> list[list[Path]]:
    """The order in which to ask the nodes, each as the path up to it. A round goes at once."""
    nodes = [path[:length] for length in range(1, len(path) + 1)]
    if preempt:  # so that no lane is preempted at the host for one that a relay then declines
        return [[node] for node in nodes]
    if moving and len(path) > 1:  # datagrams follow a grant, so the ends wait for the relays
        return [nodes[1:-1], nodes[-1:], nodes[:1]]
    return [nodes[:1], nodes[1:]]  # the ingress's own refusal costs nobody else anything


def _as_seen_by(node: str, request: ReservationRequest) -> ReservationRequest:
    """A relay must not learn the key of the lane's two ends."""
    return request.model_copy(update={"key": None}) if node in request.path[1:-1] else request


class Reservations:
    """Makes, renews and releases this ingress's reservations, by calls to their owners."""

    def __init__(
        self,
        rpc: Rpc,
        stamp_ms: Callable[[str], int],
        key_for: Callable[[str], bytes | None],
        tasks: Tasks,
    ) -> None:
        self._key_for = key_for
        self._rpc = rpc
        self._stamp_ms = stamp_ms
        self._tasks = tasks
        self._by_node: defaultdict[str, dict[str, Reservation]] = defaultdict(dict)
        self._renewing: set[str] = set()
        rpc.serve(calls.REVOKE, lambda owner, revocation: self._revoked(owner, revocation.ids))

    def new_id(self) -> str:
        return secrets.token_hex(8)

    async def reserve(
        self,
        reservation: Reservation,
        service: Service,
        path: Path,
        preempt: bool = False,
        terms: RoomTerms | None = None,
    ) -> None:
        """Moves the reservation to the path, or raises NodeRefusedError and leaves it as it was."""
        if reservation.released:
            raise NodeRefusedError(path[0], RefusedError("the lane is closed", cause="stale"))
        if not reservation.path:
            reservation.key = self._key_for(path[-1])
        request = self._request(reservation, service, path, preempt)
        reservation.asked.update(path)
        for node in path:
            self._by_node[node][reservation.id] = reservation
        try:
            for nodes in _rounds(path, moving=bool(reservation.path), preempt=preempt):
                await self._ask_together(nodes, request, service, terms)
        except NodeRefusedError as refusal:
            old = set(reservation.path)
            if old and not reservation.released:
                self._tasks.spawn(self._roll_back(reservation, service, set(path) & old))
            silent = {refusal.node} if refusal.cause == "unreachable" else set()
            self._tasks.spawn(self._release_at(reservation, silent - old, unused=True))
            await self._release_at(reservation, set(path) - silent - old, unused=True)
            raise
        except asyncio.CancelledError:
            # The instance starts all the same, for the client's next try.
            self._tasks.spawn(self._release_at(reservation, set(path) - set(reservation.path)))
            raise
        reservation.path = path
        if stale := reservation.asked - set(path):
            self._tasks.spawn(self._release_at(reservation, stale))

    def release(self, reservation: Reservation) -> asyncio.Task[None]:
        reservation.released = True
        return self._tasks.spawn(self._release_at(reservation, set(reservation.asked)))

    def _revoked(self, node: str, ids: Iterable[str], *, lapsed: bool = False) -> None:
        for id in ids:
            reservation = self._by_node.get(node, {}).get(id)
            # While it is still being made, the loss is noted for when it is done.
            if (
                reservation is not None
                and (reservation.revoked_by,) != reservation.path[-1:]
                and node in (reservation.path or reservation.asked)
            ):
                reservation.lapsed = lapsed and (reservation.lapsed or not reservation.revoked_by)
                reservation.revoked_by = node

    def renew(self) -> None:
        for node in sorted(self._by_node.keys() - self._renewing):
            self._renewing.add(node)
            self._tasks.spawn(self._renew_at(node))

    def _request(
        self, reservation: Reservation, service: Service, path: Path, preempt: bool = False
    ) -> ReservationRequest:
        reservation.version += 1
        return ReservationRequest(
            id=reservation.id,
            version=reservation.version,
            service=service.name,
            service_stamp_ms=self._stamp_ms(service.key),
            path=path,
            lane=reservation.first_id,
            moving=bool(reservation.path),
            preempt=preempt,
            backup_for=reservation.backup_for,
            key=reservation.key,
        )

    def _roll_back(
        self, reservation: Reservation, service: Service, nodes: set[str]
    ) -> Coroutine[Any, Any, None]:
        """After a failed move, nodes on both paths must go back to the old: datagrams follow it."""
        request = self._request(reservation, service, reservation.path)
        return self._notify(calls.RESERVE, {node: _as_seen_by(node, request) for node in nodes})

    async def _ask_together(
        self,
        paths: list[Path],
        request: ReservationRequest,
        service: Service,
        terms: RoomTerms | None,
    ) -> None:
        asks = [self._ask(path, request, service, terms) for path in paths]
        if len(asks) == 1:
            await asks[0]
        elif asks:
            tasks = [asyncio.create_task(ask) for ask in asks]
            try:
                await asyncio.gather(*tasks)
            finally:
                while tasks:  # one that is kept makes a cycle with its error's traceback
                    tasks.pop().cancel()

    async def _ask(
        self, path: Path, request: ReservationRequest, service: Service, terms: RoomTerms | None
    ) -> None:
        """Asking the host also warms and proves the channel that the traffic will take."""
        hosts = path == request.path
        streams = hosts and "tcp" in service.transports and not request.backup_for
        warming, request = service.name if streams else "", _as_seen_by(path[-1], request)
        timeout_s = ANSWER_WITHIN_S + (service.start_timeout_s if hosts else 0)
        call = partial(self._rpc.call, path[-1], path=path, warming=warming, timeout_s=timeout_s)
        try:
            if hosts and terms:
                await call(calls.RESERVE_IN_ROOM, RoomReservation(request, *terms))
            else:
                await call(calls.RESERVE, request)
        except OverlaneError as error:
            raise NodeRefusedError(path[-1], error) from None

    def _release_at(
        self, reservation: Reservation, nodes: set[str], *, unused: bool = False
    ) -> Coroutine[Any, Any, None]:
        """Stops renewing now, and returns the work of telling the nodes."""
        reservation.asked -= nodes
        for node in nodes:
            self._by_node[node].pop(reservation.id, None)
            if not self._by_node[node]:
                del self._by_node[node]
        release = Release(reservation.id, reservation.version, unused)
        return self._notify(calls.RELEASE, dict.fromkeys(nodes, release))

    async def _notify(self, call: Call[A, None], arguments: Mapping[str, A]) -> None:
        async def notify(node: str) -> None:
            with suppress(OverlaneError):  # then it expires
                await self._rpc.call(node, call, arguments[node], timeout_s=2)

        await asyncio.gather(*map(notify, sorted(arguments)))

    async def _renew_at(self, node: str) -> None:
        held = self._by_node.get(node, {})
        ids = tuple(held)
        try:
            async with asyncio.TaskGroup() as renewing:
                for first in range(0, len(ids), RENEWED_PER_CALL):
                    part = ids[first : first + RENEWED_PER_CALL]
                    renewing.create_task(self._renew_part(node, held, part))
                    await asyncio.sleep(0)
        finally:
            self._renewing.discard(node)

    async def _renew_part(
        self, node: str, held: Mapping[str, Reservation], ids: tuple[str, ...]
    ) -> None:
        granted = {id: r.version for id in ids if (r := held.get(id)) and node in r.path}
        try:
            unknown = await self._rpc.call(node, calls.RENEW, ids, timeout_s=RENEW_EVERY_S)
        except OverlaneError:
            return  # the next round tries again, and learns whether it was too late
        lost = [id for id in unknown if id in held and held[id].version == granted.get(id)]
        self._revoked(node, lost, lapsed=True)
