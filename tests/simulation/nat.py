"""Routers as RFC 4787 describes them, for the simulated network."""

import itertools

from overlane_protocol.address import join_address, split_address

MAPPING_LIFE_S = 30


class Router:
    """One site's way out. Unless it is `one_to_one`, it lets in only what answers.

    A `cone` gives a socket one outside port, and a `symmetric` NAT another for each destination.
    A `tcp_only` firewall passes no UDP.
    """

    def __init__(self, kind, host):
        assert kind in ("one_to_one", "cone", "symmetric", "tcp_only")
        self.kind, self.host = kind, host
        self.lan = {}  # machines, by address
        self.machine = None  # the latest to start behind it
        self.restarts = 0
        self._ports = {}  # by socket, and by destination too if it is symmetric
        self._owners = {}  # by outside port
        self._used_at = {}  # by outside port and remote address
        self._spare_ports = itertools.count(40_000)

    def outbound(self, machine, to, now):
        """The source that the far end sees, or None if the datagram is dropped."""
        if self.kind == "tcp_only":
            return None
        key = machine, machine.address, to if self.kind == "symmetric" else None
        if key not in self._ports:
            port = split_address(machine.address)[1]
            moved = self.kind == "symmetric" or self.restarts or port in self._owners
            self._ports[key] = port = next(self._spare_ports) if moved else port
            self._owners[port] = machine
        self._used_at[self._ports[key], to] = now
        return join_address(self.host, self._ports[key])

    def owner_of(self, address):
        if self.kind == "one_to_one":
            return self.machine
        return self._owners.get(split_address(address)[1])

    def admits(self, to, source, now):
        """Only what goes out renews a mapping, which is all that REQ-6 promises."""
        used_at = self._used_at.get((split_address(to)[1], source), -MAPPING_LIFE_S)
        return self.kind == "one_to_one" or now - used_at < MAPPING_LIFE_S

    def restart(self):
        """It forgets every mapping, and gives out other ports afterwards."""
        self.restarts += 1
        for table in self._ports, self._owners, self._used_at:
            table.clear()
