"""UDP lanes between agents: sealed datagrams that follow a reservation from node to node."""

import time
from collections import Counter
from collections.abc import Callable, Mapping

from overlane.datagrams import DatagramLink
from overlane.hosting.host import Host
from overlane.hosting.ledger import Hold
from overlane.mesh.udp import UdpPort
from overlane.mesh.view import View
from overlane_protocol.envelope import Purpose, RejectedError, Sealer
from overlane_protocol.flows import Cutter, Joiner, Piece, read_piece

IDLE_S = 120.0
MAX_FLOWS = 16_384


class _HostedFlow:
    """One client's socket toward the instance."""

    def __init__(
        self, address: str, done: Callable[[], None], reply: Callable[[bytes], None]
    ) -> None:
        self.address = address
        self.used = True
        self.used_at = time.monotonic()
        self._done = done
        self._reply = reply
        self.link = DatagramLink(address, self._replied)

    def close(self) -> None:
        self.link.close()
        self._done()

    def _replied(self, data: bytes) -> None:
        self.used = True
        self._reply(data)


class Flows:
    """This node as ingress, relay and host. It forwards only what it holds a reservation for."""

    def __init__(
        self,
        view: View,
        port: UdpPort,
        sealer: Sealer,
        holds: Mapping[str, Hold],
        host: Host,
        rejected: Counter[str],
    ) -> None:
        self.clients: dict[int, Callable[[bytes], None]] = {}  # where replies go, by flow
        self.relayed_bytes = 0
        self._view = view
        self._port = port
        self._sealer = sealer
        self._holds = holds
        self._host = host
        self._rejected = rejected
        self._cutter = Cutter()
        self._joiner = Joiner()
        self._hosted: dict[tuple[bytes, int], _HostedFlow] = {}
        port.receivers[Purpose.FLOW] = self._received

    def send(self, reservation: bytes, flow: int, data: bytes, *, onward: bool = True) -> None:
        hold = self._holds.get(reservation.hex())
        if hold is None:
            return
        hop = hold.after if onward else hold.before
        if hop is None:  # the ingress is the host
            self._arrived(onward, reservation, flow, data)
        else:
            for body in self._cutter.cut(onward, reservation, flow, data):
                self._forward(hop, body)

    def sweep(self) -> None:
        now = time.monotonic()
        for key, flow in list(self._hosted.items()):
            if flow.used:
                flow.used, flow.used_at = False, now
            if now - flow.used_at > IDLE_S or self._host.address_of(key[0].hex()) != flow.address:
                self._hosted.pop(key).close()

    def close(self) -> None:
        while self._hosted:
            self._hosted.popitem()[1].close()

    def _received(self, data: bytes, source: str) -> None:
        try:
            _, for_me, body = self._sealer.open(data)
            if not for_me:
                raise RejectedError("misaddressed")
            self._handle(read_piece(body), body)
        except RejectedError as error:
            self._rejected[error.reason] += 1

    def _handle(self, piece: Piece, body: bytes) -> None:
        hold = self._holds.get(piece.reservation.hex())
        if hold is None:
            return  # it was on its way when the lane closed or moved
        if hop := hold.after if piece.onward else hold.before:
            self.relayed_bytes += len(body)
            self._forward(hop, body)
        elif (whole := self._joiner.join(piece, body)) is not None:
            self._arrived(piece.onward, piece.reservation, piece.flow, whole)

    def _forward(self, hop: str, body: bytes) -> None:
        if node := self._view.nodes.get(hop):
            self._port.send(node.member, self._sealer.seal(node.member.session, body))

    def _arrived(self, onward: bool, reservation: bytes, flow: int, data: bytes) -> None:
        if not onward:
            if deliver := self.clients.get(flow):
                deliver(data)
        elif hosted := self._hosted.get((reservation, flow)) or self._begin(reservation, flow):
            hosted.used = True
            hosted.link.send(data)

    def _begin(self, reservation: bytes, flow: int) -> _HostedFlow | None:
        ingress = self._holds[reservation.hex()].claim.path[0]
        use = self._host.use(reservation.hex(), ingress) if len(self._hosted) < MAX_FLOWS else None
        if use is None:
            return None
        try:
            hosted = _HostedFlow(
                *use, lambda data: self.send(reservation, flow, data, onward=False)
            )
        except OSError:
            use[1]()
            return None
        self._hosted[reservation, flow] = hosted
        return hosted
