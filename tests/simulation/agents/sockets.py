"""UDP and TCP sockets on the simulated network, with the calls that an agent makes.

TCP keeps order, sends again what is lost, and resets. It has no windows and no keepalives.
"""

import asyncio
import errno
import os
import socket
import struct
from collections import deque

from overlane_protocol.envelope import MAX_DATAGRAM_BYTES

MIN_RTO_S = 0.2  # as on Linux, where it is added to the round trip and doubles at each try
SYN_RTO_S = 1.0
MAX_TRIES = 12  # minutes, so an agent's own time-outs always come first


def _error(code):
    return OSError(code, os.strerror(code))


def new_socket(family=socket.AF_INET, kind=socket.SOCK_STREAM):
    """Stands for `socket.socket`, at the machine whose loop is running."""
    return (Udp if kind == socket.SOCK_DGRAM else Tcp)(asyncio.get_running_loop().machine)


class _Socket:
    family = socket.AF_INET

    def __init__(self, machine):
        self.machine, self._network = machine, machine.network
        self._fd = self._number = next(machine.descriptors)
        self._port, self._peer = 0, None
        self._inbox = deque()
        self._resets = False  # when it is closed
        machine.sockets[self._fd] = self

    def __hash__(self):
        return self._number

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()

    def fileno(self):
        return self._fd

    def setblocking(self, blocking):
        assert not blocking

    def setsockopt(self, level, option, value):
        if (level, option) == (socket.SOL_SOCKET, socket.SO_LINGER):
            self._resets = bool(struct.unpack("ii", value)[0])

    def getsockname(self):
        return self.machine.host, self._port

    def getpeername(self):
        if self._peer is None:
            raise _error(errno.ENOTCONN)
        return self._peer

    def bind(self, address):
        port = address[1] or next(self.machine.free_ports)
        if self.machine.ports.setdefault((type(self), port), self) is not self:
            raise _error(errno.EADDRINUSE)
        self._port = port

    def close(self):
        if self.machine.ports.get((type(self), self._port)) is self:
            del self.machine.ports[type(self), self._port]
        self.machine.sockets.pop(self._fd, None)
        self._fd = -1

    def _require_open(self):
        if self._fd < 0:
            raise _error(errno.EBADF)


class Udp(_Socket):
    writable = True

    @property
    def readable(self):
        return bool(self._inbox)

    def connect(self, address):
        self._peer = address

    def send(self, data):
        self.sendto(data, self._peer)

    def sendmsg(self, parts, ancillary, flags, address):
        self.sendto(b"".join(parts), address)

    def sendto(self, data, address):
        self._require_open()
        assert len(data) <= MAX_DATAGRAM_BYTES
        here, far = self.machine, self._network.machines.get(address[0])
        arrival = self._arrive, address, bytes(data), self.getsockname()
        if far is here:
            self._network.at(self._network.now, *arrival)
        elif far and here.on:
            self._network.sent_bytes[here.name] += len(data)
            self._network.transmit(here, far, *arrival)

    def recvmsg(self, size, ancillary_size):
        if not self._inbox:
            raise _error(errno.EAGAIN)
        data, source = self._inbox.popleft()
        return data, [], 0, source

    def recvmsg_into(self, buffers, ancillary_size):
        count, source = self.recvfrom_into(buffers[0])
        return count, [], 0, source

    def recvfrom_into(self, buffer):
        data, _, _, source = self.recvmsg(len(buffer), 0)
        buffer[: len(data)] = data
        return len(data), source

    def _arrive(self, address, data, source):
        far = self._network.machines[address[0]]
        if far.on and (sock := far.ports.get((Udp, address[1]))):
            sock._inbox.append((data, source))
            far.loop.notify(sock._fd)


class Tcp(_Socket):
    def __init__(self, machine):
        super().__init__(machine)
        self._to = None  # the address that it has dialled, or was dialled from
        self._far = None  # the socket there
        self._listening = self._sent_end = self._got_end = self._broken = False
        self._errno = 0
        self._unsent = deque()  # segments, of which the first was lost and waits for its next try
        self._arrives_at = 0.0

    @property
    def readable(self):
        return bool(self._inbox) or self._got_end or self._broken

    @property
    def writable(self):
        return self._peer is not None or self._broken

    def listen(self, backlog):
        self._listening = True

    def accept(self):
        if not self._inbox:
            raise _error(errno.EAGAIN)
        connection = self._inbox.popleft()
        return connection, connection._to

    def connect_ex(self, address):
        if not self._port:
            self.bind(("", 0))
        self._to = tuple(address)
        self._send_segment(self._syn_arrives)
        return errno.EINPROGRESS

    def raise_pending_error(self):
        code, self._errno = self._errno, 0
        if code:
            raise _error(code)

    def recv(self, size, flags=0):
        self._require_open()
        if self._inbox:
            data = b"".join(self._inbox)
            if not flags & socket.MSG_PEEK:
                self._inbox = deque(filter(None, [data[size:]]))
            return data[:size]
        self.raise_pending_error()
        if not self.readable:
            raise _error(errno.EAGAIN)
        return b""

    def send(self, data, flags=0):
        self._require_open()
        self.raise_pending_error()
        if self._broken or self._sent_end:
            raise _error(errno.EPIPE)
        if self._peer is None:
            raise _error(errno.EAGAIN)
        if data:
            self._send_segment(self._far._receive, bytes(data), self)
        return len(data)

    def sendmsg(self, parts):
        return self.send(b"".join(parts))

    def shutdown(self, how):
        self._require_open()
        if self.getpeername() and not self._sent_end:
            self._sent_end = True
            self._send_segment(self._far._receive, b"", self)

    def close(self):
        if self._listening:
            while self._inbox:
                self._inbox.popleft().abort()
        elif self._fd >= 0 and self._peer:
            if self._resets or self._inbox:
                self._unsent.clear()
                self._send_segment(self._far._fail, errno.ECONNRESET)
            else:
                self.shutdown(socket.SHUT_WR)
        super().close()

    def abort(self):
        self._resets = True
        self.close()

    def _send_segment(self, *segment):
        self._unsent.append(segment)
        if len(self._unsent) == 1:
            self._transmit(segment, 0)

    def _transmit(self, head, tries):
        network, here = self._network, self.machine
        if not (here.on and self._unsent and self._unsent[0] is head):
            return
        far = network.machines.get(self._to[0])
        while self._unsent:
            if far is not here and (far is None or not far.on or network.drops(here, far)):
                rtt_s = 2 * network.least_delay_ms(here, far or here) / 1000
                rto_s = (MIN_RTO_S + rtt_s if self._far else SYN_RTO_S) * 2**tries
                if tries < MAX_TRIES and (self._far or self._fd >= 0):
                    network.at(network.now + rto_s, self._transmit, self._unsent[0], tries + 1)
                return
            delay_s = 0 if far is here else network.delay_s(here, far)
            self._arrives_at, tries = max(self._arrives_at, network.now + delay_s), 0
            network.at(self._arrives_at, *self._unsent.popleft())

    def _syn_arrives(self):
        far = self._network.machines[self._to[0]]
        listener = far.ports.get((Tcp, self._to[1]))
        if not far.on:
            self._send_segment(self._syn_arrives)
        elif listener and listener._listening:
            other = Tcp(far)
            other._port, other._resets = listener._port, listener._resets
            other._to, other._peer, other._far = self.getsockname(), self.getsockname(), self
            other._send_segment(self._accepted, other)
            listener._inbox.append(other)
            far.loop.notify(listener._fd)
        else:
            self._refuse(far, errno.ECONNREFUSED)

    def _accepted(self, other):
        self._far, self._peer = other, self._to
        if self._fd < 0:
            other._refuse(self.machine, errno.ECONNRESET)
        self.machine.loop.notify(self._fd)

    def _receive(self, data, sender):
        """No data is the end of the stream."""
        if self._fd < 0 or not self.machine.on:
            there = self._network.machines[self.machine.host]  # which may have started again
            if data and there.on:
                sender._refuse(there, errno.ECONNRESET)
        elif not self._broken:
            self._inbox += [data] if data else []
            self._got_end |= not data
            self.machine.loop.notify(self._fd)

    def _refuse(self, far, code):
        self._network.at(self._network.now + self._delay_from(far), self._fail, code)

    def _delay_from(self, far):
        return 0 if far is self.machine else self._network.delay_s(far, self.machine)

    def _fail(self, code):
        if not self._broken:
            self._errno = errno.EPIPE if self._got_end else code
            self._broken, self._peer = True, None
            self._unsent.clear()
            self.machine.loop.notify(self._fd)
