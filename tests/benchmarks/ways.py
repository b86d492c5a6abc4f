"""The ways from a client in `a` to the server in `b`, each over a new link with the same terms."""

import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.benchmarks.peers import HAPROXY_DEFAULTS, SELF_SIGNED
from tests.packets.network import SERVER_PORT, Network, pair, relayed, shared_access, until

BARE, BBR, HAPROXY, LANE, RELAYED = WAYS = "bare", "bare, BBR", "HAProxy", "lane", "lane by relay"
SHARED = "two ingresses"
PROXY_PORT, STRANGER_PORT = 7443, 7001


class Way:
    """Runs the clients. With no agents there is nothing to declare, and one address."""

    def __init__(self, network, address=None, **options):
        self.network = network
        self._address, self._options = address, options

    def declare(self, service, **terms):
        if not self._address:
            self.network.declare(service, **terms)

    def addresses(self, service, count, at="a"):
        return [self._address] * count if self._address else self.network.lanes(at, service, count)

    def chat(self, service, count, seconds, **arguments):
        return self.network.chat("a", self.addresses(service, count), seconds, **arguments)

    def transfer(self, addresses, seconds, at="a", **arguments):
        return self.network.transfer(at, addresses, seconds, **self._options, **arguments)


def usable(ways):
    """Those that this machine has the programs and the kernel for."""
    found = set(ways)
    if not (shutil.which("haproxy") and shutil.which("openssl")):
        found.discard(HAPROXY)
    with socket.socket() as sock:
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"bbr")
        except OSError:
            found.discard(BBR)
    return [way for way in ways if way in found]


@contextmanager
def open_way(name, rtt_ms, **terms):
    with tempfile.TemporaryDirectory(prefix="overlane-bench-") as text:
        folder = Path(text)
        if build := {LANE: pair, RELAYED: relayed, SHARED: shared_access}.get(name):
            with build(folder, rtt_ms, **terms) as network:
                yield Way(network.start())
            return
        with Network(folder, {"a": None, "b": None}) as network:
            network.link("a", "b", rtt_ms, **terms)
            options = {"congestion": "bbr"} if name == BBR else {}
            network.serve("b", **options)
            address = _haproxies(network) if name == HAPROXY else network.bare("b")
            yield Way(network, address, **options)


def _haproxies(network):
    """One at each end, where the agents would be, with TLS between them."""
    pem = network.folder / "both.pem"
    pem.write_bytes(subprocess.run(SELF_SIGNED, capture_output=True, check=True).stdout)
    for name, body in {
        "b": f"ssl crt {pem}\n server next 127.0.0.1:{SERVER_PORT}",
        "a": f"\n server next {network.bare('b', PROXY_PORT)} ssl verify none",
    }.items():
        path = network.folder / f"{name}.cfg"
        path.write_text(f"{HAPROXY_DEFAULTS}listen it\n bind :{PROXY_PORT} {body}\n")
        network.spawn(name, "haproxy", "-q", "-f", path)

        def listening(name=name):
            with network.wan.inside(name), suppress(OSError):
                socket.create_connection(("127.0.0.1", PROXY_PORT)).close()
                return True

        until(listening)
    return f"127.0.0.1:{PROXY_PORT}"
