"""A wide-area network of real packets, between network namespaces on this machine.

The kernel's own TCP, congestion control and NAT run over links with delay, loss, a rate and a
queue. It needs root, a C compiler, iproute2 and, for NAT, nftables. It does not need netem. Nothing
leaves the namespaces, and they vanish with the last process in them.

    wan = Wan("paris", "oslo", "home", nat={"home": "cone"})
    wan.link("paris", "oslo", rtt_ms=40, mbps=50, queue_ms=40, loss=0.01)
    wan.link("home", "paris", rtt_ms=10)        # pairs with no link cannot talk
    with wan.inside("paris"):                   # this thread's new sockets and processes are there
        subprocess.run(["ping", "-c1", wan.address("oslo")])
"""

import ctypes
import fcntl
import os
import struct
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

_LIBC = ctypes.CDLL(None, use_errno=True)
_NEWNET, _TUNSETIFF, _TUN_WITHOUT_HEADER = 0x40000000, 0x400454CA, 0x1001
_MASQUERADE = {  # each lets in only what answers
    "cone": "masquerade",
    "cone_other_ports": "meta l4proto { tcp, udp } masquerade to :20000-29999",
    "symmetric": "masquerade fully-random",
}


def _check(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _here():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _sh(script):
    subprocess.run(["sh", "-ec", script], check=True, env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"})


@contextmanager
def _entered(namespace):
    """Enters a namespace, or a new one for None."""
    home = _here()
    try:
        _check(_LIBC.unshare(_NEWNET) if namespace is None else _LIBC.setns(namespace, _NEWNET))
        yield
    finally:
        _check(_LIBC.setns(home, _NEWNET))
        os.close(home)


class Wan:
    def __init__(self, *names, nat=None, mtu=1500, congestion="cubic"):
        """`nat` puts hosts behind a router of their own: {name: a kind, such as "cone"}."""
        assert len(names) < 64
        self._number = {name: n for n, name in enumerate(names, 1)}
        self._hosts, self._edges, devices = {}, {}, []
        for name in names:
            with _entered(None):
                self._hosts[name] = self._edges[name] = _here()
                devices.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
                fcntl.ioctl(
                    devices[-1], _TUNSETIFF, struct.pack("16sH", b"wan", _TUN_WITHOUT_HEADER)
                )
                _sh(
                    f"ip link set lo up; ip address add {self.address(name)}/24 dev wan;"
                    f"ip link set wan mtu {mtu} txqueuelen 10000 up; ip route add default dev wan"
                )
        for name, kind in (nat or {}).items():
            self._hide(name, kind)
        for name in names:
            with self.inside(
                name
            ):  # on the routes, since a namespace may not be allowed the sysctl
                _sh(
                    f"ip route | while read -r route; "
                    f"do ip route change $route congctl {congestion}; done"
                )
        with tempfile.TemporaryDirectory() as folder:
            program = Path(folder, "links")
            subprocess.run(
                ["cc", "-O2", "-o", program, Path(__file__).with_name("links.c")], check=True
            )
            self._links = subprocess.Popen(
                [program],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=devices,
                text=True,
                bufsize=1,
            )
        os.setpriority(os.PRIO_PROCESS, self._links.pid, -15)  # a busy machine must not add delay
        for number, device in enumerate(devices, 1):
            self._links.stdin.write(f"H {number} {device}\n")
            os.close(device)

    def address(self, name):
        """As other hosts see it. A host behind NAT sees itself as 192.168.1.2."""
        return f"10.77.0.{self._number[name]}"

    def add_neighbour(self, name, beside):
        """A second host on the LAN of one that is behind NAT, at 192.168.1.3."""
        self._number[name], self._edges[name] = self._number[beside], self._edges[beside]
        self._add_to_lan(name, 3)

    def set_nat(self, name, kind):
        """Replaces the router's rules. Only "one_to_one" lets strangers in."""
        inbound = "iifname wan dnat to 192.168.1.2;" * (kind == "one_to_one")
        chains = (
            f"chain in {{ type nat hook prerouting priority -100; {inbound} }};"
            "chain out { type nat hook postrouting priority 100;"
            f" oifname wan {_MASQUERADE['cone' if inbound else kind]}; }};"
            "chain strangers { type filter hook input priority 0; iifname wan drop; };"
            # Links go by the last byte, so they would bring what is sent to a private address.
            "chain private { type filter hook prerouting priority -300;"
            " iifname wan ip daddr 192.168.0.0/16 drop; };"
            "chain unknown { type filter hook forward priority 0; ct state invalid drop; };"
        )
        with self.at_edge(name):
            _sh(f"nft 'table ip router; flush table ip router; table ip router {{ {chains} }}'")

    def inside(self, name):
        return _entered(self._hosts[name])

    def at_edge(self, name):
        """The host's router, or the host itself if it has none: the place for firewall rules."""
        return _entered(self._edges[name])

    def link(self, a, b, rtt_ms, *, loss=0, burst=1, mbps=0, queue_ms=50, one_way=False):
        """Sets or changes a link. `loss` is for each direction, in runs of `burst` packets."""
        for here, there in [(a, b)] if one_way else [(a, b), (b, a)]:
            self._links.stdin.write(
                f"L {self._number[here]} {self._number[there]} {rtt_ms * 500} "
                f"{loss} {burst} {mbps * 1e6} {queue_ms * 1000}\n"
            )

    def cut(self, a, b):
        self.link(a, b, -1)

    def carried(self, a, b):
        """The bytes delivered from a to b so far, and the packets dropped."""
        self._links.stdin.write(f"S {self._number[a]} {self._number[b]}\n")
        return tuple(map(int, self._links.stdout.readline().split()))

    def close(self):
        self._links.communicate()
        for namespace in {*self._hosts.values(), *self._edges.values()}:
            os.close(namespace)

    def _hide(self, name, kind):
        with self.at_edge(name):
            _sh(
                "ip link add lan type bridge; ip address add 192.168.1.1/24 dev lan;"
                "ip link set lan up; sysctl -qw net.ipv4.ip_forward=1"
            )
        self._add_to_lan(name, 2)
        self.set_nat(name, kind)

    def _add_to_lan(self, name, number):
        with _entered(None):
            self._hosts[name] = _here()
            _sh(
                f"ip link set lo up; ip link add lan type veth peer name port{number} netns "
                f"/proc/{os.getpid()}/fd/{self._edges[name]};"
                f"ip address add 192.168.1.{number}/24 dev lan;"
                "ip link set lan up; ip route add default via 192.168.1.1"
            )
        with self.at_edge(name):
            _sh(f"ip link set port{number} master lan up")
