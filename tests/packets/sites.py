"""Agents behind real NAT and firewalls, whose configs have no address but one seed's."""

import subprocess
from itertools import combinations

from tests.packets.network import Network, until

TO_RELAY_MS, DIRECT_MS = 40, 20  # so a round trip shows which way it took


class Sites(Network):
    """An ingress `a` and a host `b`, and relays. Each is open, or behind that kind of NAT."""

    def __init__(self, folder, a=None, b=None, relays=("relay",), seed_port=7600, relay=None):
        roles = dict.fromkeys(relays, "relay") | {"a": "edge", "b": "server"}
        nat = {name: kind for name, kind in (("a", a), ("b", b), ("relay", relay)) if kind}
        super().__init__(folder, roles, nat)
        self.relays, self._seed_port = relays, seed_port
        for ends in combinations(roles, 2):
            self.link(*ends, DIRECT_MS if ends == ("a", "b") else TO_RELAY_MS)

    def addresses_of(self, name):
        own = {"bind": f"0.0.0.0:{self._seed_port}"} if name in self.relays else {}
        return own | {"join": [self.bare(self.relays[0], self._seed_port)]}

    def start(self, **settings):
        """Starts what is not running, and declares an echo service for each protocol.

        `settings` are further keys of the config, by agent.
        """
        for name, role in self.roles.items():
            if role and name not in self.agents:
                self.start_agent(name, **settings.get(name, {}))
        self.serve("b")
        for name in self.agents:
            until(lambda name=name: self.get(name, "/readyz"))
        for protocol in ("tcp", "udp"):
            self.declare(protocol, hosts=["b"], at=self.relays[0], protocol=protocol)
        self.until_member("a", "b", lambda b: b["api"] and b.get("way") != "none")
        return self

    def chats(self, seconds, **arguments):
        """Starts a TCP and a UDP chat from `a`, each on a lane of its own."""
        return [
            self.chat(
                "a", self.lanes("a", protocol, 1), seconds, udp=protocol == "udp", **arguments
            )
            for protocol in ("tcp", "udp")
        ]

    def paths(self):
        return [lane["path"] for lane in self.get("a", "/v1/lanes")]

    def until_in_use(self):
        until(lambda: self.get("a", "/v1/lanes"), lambda xs: all(x["rate_mbps"] for x in xs))

    def sh(self, name, script, *, at_edge=False):
        with (self.wan.at_edge if at_edge else self.wan.inside)(name):
            done = subprocess.run(["sh", "-ec", script], check=True, stdout=subprocess.PIPE)
        return done.stdout.decode()

    def filter_at_router(self, name, rules):
        """Replaces the rules that an earlier call gave."""
        chain = f"chain test {{ type filter hook forward priority 1; {rules} }}"
        script = f"nft 'table ip test; delete table ip test; table ip test {{ {chain}; }}'"
        self.sh(name, script, at_edge=True)

    def allow_only_tcp_to(self, name, port):
        self.filter_at_router(name, f"oifname wan tcp dport {port} accept; oifname wan drop;")

    def restart_router(self, name, *, new_address=False, same_ports=False):
        """It forgets every mapping, gives out other ports, and drops what it does not know."""
        old = self.wan.address(name)
        new = old.replace("10.77.0.", "10.77.1.") if new_address else old  # links see the last byte
        if self.nat[name] == "cone" and not same_ports:
            self.wan.set_nat(name, "cone_other_ports")
        script = (
            "sysctl -qw net.netfilter.nf_conntrack_tcp_loose=0;"
            f"ip address del {old}/24 dev wan;"  # Linux then forgets what it masqueraded
            f"timeout 5 sh -c 'while grep -q src=192.*={old} /proc/net/nf_conntrack; do :; done';"
            f"ip address add {new}/24 dev wan; ip route replace default dev wan"
        )
        self.sh(name, script, at_edge=True)
        return new
