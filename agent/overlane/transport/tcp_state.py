"""What the kernel knows of a TCP connection that reads and writes do not show."""

import fcntl
import socket
import struct
import sys
import termios
from contextlib import suppress

SYN_RETRIES = 1  # gives up after 3 s, not two minutes, so that another instance can be tried
_SIOCATMARK = 0x8905 if sys.platform == "linux" else 0x40047307
_ZERO = bytes(4)
_LAST_RECEIVED_MS = struct.Struct("=52xII")  # of struct tcp_info: last_data_recv, last_ack_recv


def still_connecting(sock: socket.socket) -> bool:
    """If so, the attempt is kept short. On loopback it has usually succeeded already."""
    with suppress(OSError):
        sock.getpeername()
        return False
    if sys.platform == "linux":
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_SYNCNT, SYN_RETRIES)
    return True


def connect_error(sock: socket.socket) -> OSError | None:
    """For a socket that has turned writable. What a server sent before a reset stays readable."""
    try:
        sock.recv(1, socket.MSG_PEEK)
    except BlockingIOError:
        pass
    except OSError as error:
        return error
    return None


def was_reset(error: OSError) -> bool:
    """As opposed to never having connected."""
    return isinstance(error, ConnectionResetError | BrokenPipeError)


def ended_before(error: OSError | None) -> bool:
    """Whether a failed socket's end of file is the peer's own, given what a call on it raised.

    The kernel reports a reset once and an end of file from then on, but it says EPIPE for a reset
    that followed a half-close.
    """
    return error is None or isinstance(error, BrokenPipeError)


def keep_urgent_inline(sock: socket.socket) -> None:
    """Or a read would skip an urgent byte, and one that came alone would wake nobody."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_OOBINLINE, 1)


def at_urgent_byte(sock: socket.socket) -> bool:
    """Whether the next byte was sent with MSG_OOB. A read always stops short of one."""
    return fcntl.ioctl(sock.fileno(), _SIOCATMARK, _ZERO) != _ZERO


def has_timed_out(sock: socket.socket) -> bool:
    """Whether a socket that `notice_breaks` probes has heard nothing for its time limit.

    The kernel begins that count again at a write, and so may take twice as long.
    """
    if sys.platform == "linux":
        with suppress(OSError):  # it has closed
            if limit_ms := sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT):
                info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _LAST_RECEIVED_MS.size)
                return bool(min(_LAST_RECEIVED_MS.unpack(info)) > limit_ms)
    return False


def unacknowledged_bytes(sock: socket.socket) -> int:
    """Zero where the kernel does not say."""
    with suppress(OSError):
        return int.from_bytes(fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, _ZERO), sys.byteorder)
    return 0
