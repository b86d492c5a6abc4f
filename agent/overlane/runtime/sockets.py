"""Making sockets and setting their options, with errors that a person can act on."""

import asyncio
import errno
import ipaddress
import os
import socket
import struct
import sys
from contextlib import suppress

import psutil

from overlane.errors import OverlaneError
from overlane_protocol.address import join_address, split_address

DATAGRAM_BUFFER_BYTES = 4 * 1024 * 1024  # rides out a busy event loop; the kernel may grant less
MAX_UNSENT_BYTES = 256 * 1024  # keeps a fast reader fed between wake-ups
PEEK_BYTES = 64 * 1024  # more than any server takes as the headers of a request
BACKLOG = 4096  # Linux's usual ceiling; a client beyond it waits a second to send its SYN again
BROKEN_AFTER_S = 2.2  # and four round trips: two probes, or three retransmissions, went unanswered
IP_BIND_ADDRESS_NO_PORT = 24  # on Linux; not every build of the socket module names it
_SENDING_STATES = (b"\x01", b"\x08")  # ESTABLISHED and CLOSE_WAIT, as Linux's TCP_INFO has them
_RECEIVING_STATES = (b"\x01", b"\x04", b"\x05")  # ESTABLISHED, FIN_WAIT1 and FIN_WAIT2
_LINGER = {True: struct.pack("ii", 1, 0), False: struct.pack("ii", 0, 0)}


class PortInUseError(OverlaneError):
    """Another socket has the port."""


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def address_of(sock: socket.socket) -> str:
    return join_address(*sock.getsockname()[:2])


def peer_address_of(sock: socket.socket) -> str:
    host, port = sock.getpeername()[:2]
    return join_address(plain_host(host), port)


def plain_host(host: str) -> str:
    """A socket that serves both families shows IPv4 peers as ::ffff:a.b.c.d."""
    return host.removeprefix("::ffff:") if "." in host else host


def reset_on_close(sock: socket.socket, reset: bool) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER[reset])


def refuse_connection(sock: socket.socket) -> None:
    with suppress(OSError):
        reset_on_close(sock, True)
    sock.close()


def has_sent_end(sock: socket.socket) -> bool:
    """Whether this end has closed the connection, or, where the kernel tells, half-closed it."""
    if sys.platform == "linux" and sock.fileno() >= 0:
        return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1) not in _SENDING_STATES
    return sock.fileno() < 0


def peek(sock: socket.socket) -> bytes:
    """What is there to read, which stays there."""
    with suppress(OSError):
        return sock.recv(PEEK_BYTES, socket.MSG_PEEK)
    return b""


def limit_unsent(sock: socket.socket) -> None:
    """Or the kernel keeps megabytes for each peer that has stopped reading. It is inherited too."""
    if hasattr(socket, "TCP_NOTSENT_LOWAT"):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, MAX_UNSENT_BYTES)


def enable_keepalive(sock: socket.socket) -> None:
    """Within about a minute of silence. A listening socket's connections inherit it."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if sys.platform == "linux":
        for option, value in (
            (socket.TCP_KEEPIDLE, 30),
            (socket.TCP_KEEPINTVL, 10),
            (socket.TCP_KEEPCNT, 3),
        ):
            sock.setsockopt(socket.IPPROTO_TCP, option, value)


def notice_breaks(sock: socket.socket, rtt_s: float = 0.0) -> None:
    """Probes after each silent second, which also renews a NAT's mapping, and soon gives up."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if sys.platform == "linux":
        _probe_each_second(sock, give_up_s=BROKEN_AFTER_S + 4 * rtt_s)


def hasten_keepalive(sock: socket.socket) -> None:
    """Fails it within 3 s unless the peer's kernel answers, or has already ended the stream."""
    if sys.platform == "linux":
        with suppress(OSError):  # it has closed
            if sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1) in _RECEIVING_STATES:
                _probe_each_second(sock, give_up_s=3)


def _probe_each_second(sock: socket.socket, give_up_s: float) -> None:
    for option, value in (
        (socket.TCP_USER_TIMEOUT, round(give_up_s * 1000)),
        (socket.TCP_KEEPINTVL, 1),
        (socket.TCP_KEEPIDLE, 1),
    ):
        sock.setsockopt(socket.IPPROTO_TCP, option, value)


def bind(address: str, kind: socket.SocketKind) -> socket.socket:
    host, port = split_address(address)
    sock = None
    try:
        sock = socket.socket(family_of(host), kind)
        sock.setblocking(False)
        if kind == socket.SOCK_DGRAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, DATAGRAM_BUFFER_BYTES)
            sock.bind((host, port))
        else:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, port != 0)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
            sock.bind((host, port))
            sock.listen(BACKLOG)
    except OSError as error:
        if sock is not None:
            sock.close()
        if error.errno == errno.EADDRINUSE:
            raise PortInUseError(f"Cannot listen on {address}: the port is in use.") from None
        raise OverlaneError(f"Cannot listen on {address}: {error.strerror}.") from None
    return sock


def bind_for_clients(address: str) -> socket.socket:
    """A TCP port whose connections are passed on to a server."""
    sock = bind(address, socket.SOCK_STREAM)
    reset_on_close(sock, True)  # if this process ends, no client takes it for an end of file
    enable_keepalive(sock)
    limit_unsent(sock)
    return sock


def bind_both(address: str, *, for_clients: bool = False) -> tuple[socket.socket, socket.socket]:
    """A TCP and a UDP socket on one port. Port 0 takes one that is free for both."""
    tries_left = 20 if split_address(address)[1] == 0 else 1
    while True:
        tcp = bind_for_clients(address) if for_clients else bind(address, socket.SOCK_STREAM)
        try:
            return tcp, bind(address_of(tcp), socket.SOCK_DGRAM)
        except OverlaneError:
            tcp.close()
            tries_left -= 1
            if not tries_left:
                raise


def outgoing_socket(
    toward: str, source_host: str = "", *, shared_port: int | None = None
) -> socket.socket:
    """A TCP socket to connect with. With `shared_port`, 0 for any, others may use its port too."""
    family = family_of(split_address(toward)[0])
    source_host = source_host if family_of(source_host) == family else ""
    sock = socket.socket(family)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        reset_on_close(sock, True)  # if this process is killed, nobody takes it for an end of file
        if shared_port is not None:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.bind((source_host, shared_port))
        elif source_host:
            if sys.platform == "linux":  # or each connection would need a port of its own
                sock.setsockopt(socket.IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 1)
            sock.bind((source_host, 0))
    except OSError:
        sock.close()
        raise
    return sock


def start_connecting(address: str, source_host: str = "") -> socket.socket:
    """A failure to connect may show only at the first read or write."""
    sock = outgoing_socket(address, source_host)
    code = sock.connect_ex(split_address(address))
    if code not in (0, errno.EINPROGRESS):
        sock.close()
        raise OSError(code, errno.errorcode[code])
    return sock


async def connect(sock: socket.socket, address: str) -> None:
    """Its error names the cause alone, where asyncio's repeats the address."""
    try:
        await asyncio.get_running_loop().sock_connect(sock, split_address(address))
    except OSError as error:
        raise OSError(error.errno, os.strerror(error.errno or errno.EIO).lower()) from None


def is_own_host(host: str) -> bool:
    try:
        with socket.socket(family_of(host), socket.SOCK_DGRAM) as sock:
            sock.bind((host, 0))
    except OSError as error:
        return error.errno != errno.EADDRNOTAVAIL
    return True


def host_toward(address: str) -> str | None:
    """The local address from which the kernel would send there. Nothing is sent."""
    host, port = split_address(address)
    with suppress(OSError), socket.socket(family_of(host), socket.SOCK_DGRAM) as sock:
        sock.connect((host, port))
        return str(sock.getsockname()[0])
    return None


def first_interface(family: socket.AddressFamily) -> str:
    for addresses in psutil.net_if_addrs().values():
        for entry in addresses:
            if entry.family == family:
                ip = ipaddress.ip_address(entry.address)
                if not (ip.is_loopback or ip.is_link_local):
                    return entry.address
    return "::1" if family == socket.AF_INET6 else "127.0.0.1"
