"""A Linux network namespace with no name, which the kernel removes when its last user ends."""

import ctypes
import fcntl
import os
import shutil
import struct
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from overlane.errors import OverlaneError

CLONE_NEWNET = 0x4000_0000  # of sched.h
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x4004_54CA, 0x0001, 0x1000  # of linux/if_tun.h
TUN = Path("/dev/net/tun")
CURRENT = "/proc/thread-self/ns/net"
TOOLS = {"ip": "iproute2", "nsenter": "util-linux"}  # and the packages that have them


def require_namespaces() -> None:
    """Raises an error that names what this machine or user lacks."""
    if sys.platform != "linux":
        raise OverlaneError("Real packets need Linux, for its network namespaces.")
    if os.geteuid() != 0:
        raise OverlaneError("Real packets need root, to make network namespaces.")
    for tool, package in TOOLS.items():
        if not shutil.which(tool):
            raise OverlaneError(f"Real packets need `{tool}` on the PATH; install {package}.")
    if not TUN.exists():
        raise OverlaneError(f"Real packets need {TUN}, which this machine lacks.")
    try:
        Namespace().close()
    except OSError as error:
        raise OverlaneError(
            f"Real packets need network namespaces, and making one failed: {error.strerror}. "
            "A container needs the capabilities SYS_ADMIN and NET_ADMIN."
        ) from None


class Namespace:
    """Holds a new network namespace open by a file descriptor."""

    def __init__(self) -> None:
        with _returning():
            _call("unshare", CLONE_NEWNET)
            self._fd = os.open(CURRENT, os.O_RDONLY)
        self.command_prefix = "nsenter", f"--net=/proc/{os.getpid()}/fd/{self._fd}"

    def close(self) -> None:
        os.close(self._fd)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Moves only the calling thread. A socket stays in the namespace where it was made."""
        with _returning():
            _call("setns", self._fd, CLONE_NEWNET)
            yield

    def open_tun(self, device: str) -> int:
        """A descriptor that reads and writes bare IP packets. The device goes when it closes."""
        try:
            with self.entered():
                fd = os.open(TUN, os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(fd, TUNSETIFF, struct.pack("16sH22x", device.encode(), IFF_TUN | IFF_NO_PI))
        except OSError as error:
            raise OverlaneError(f"Cannot make a device with {TUN}: {error.strerror}.") from None
        return fd

    def ip(self, *commands: str) -> None:
        done = subprocess.run(
            (*self.command_prefix, "ip", "-batch", "-"),
            input="\n".join(commands),
            text=True,
            capture_output=True,
            start_new_session=True,  # Ctrl-C is ours to handle
        )
        if done.returncode:
            raise OverlaneError(f"`ip` failed in a namespace: {' '.join(done.stderr.split())}")


@contextmanager
def _returning() -> Iterator[None]:
    before = os.open(CURRENT, os.O_RDONLY)
    try:
        yield
    finally:
        try:
            _call("setns", before, CLONE_NEWNET)
        finally:
            os.close(before)


def _call(function: str, *arguments: int) -> None:
    """Python has `os.unshare` and `os.setns` only from 3.12."""
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
