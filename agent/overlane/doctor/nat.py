"""What NAT and firewalls lie before this node and its peers, and what that means for each link."""

from collections import defaultdict
from collections.abc import Mapping

from overlane.doctor.finding import Check, join_names
from overlane.mesh.node import Node
from overlane.mesh.reached import EXPOSURES, Reached
from overlane_protocol.reach import Exposure

_FORWARD = "For a direct link, forward the `bind` port at either end, for UDP and TCP."
NAT_CAUSES = {  # of a link that is not direct, each with its advice
    "symmetric_nat": _FORWARD,
    "tcp_only": _FORWARD,
    "nat": _FORWARD,
    "port": "For a direct link, let that port through the firewall, or `bind` one that passes.",
}

_WAYS = {
    "lan": "on the LAN",
    "dial_back": "directly, with the hidden end dialling",
    "punched": "directly, by hole punching",
    "tunnel": "by TCP alone, with datagrams in a tunnel",
}


def report_exposure(check: Check, me: Node) -> None:
    if me.reach.exposure is Exposure.OPEN or not me.reach.local:
        return
    message = f"This node {EXPOSURES[me.reach.exposure]}, and is seen at {me.member.address}."
    if me.reach.homes:
        message += f" It stays in touch through {join_names(me.reach.homes)}."
    check.add("ok", message)


def report_ways(check: Check, reached: Mapping[str, Reached], nodes: Mapping[str, Node]) -> None:
    """Of the links that NAT shapes. Peers that are reached alike share a finding."""
    alike: defaultdict[Reached, list[str]] = defaultdict(list)
    for name, how in reached.items():
        alike[how].append(name)
        if nodes[name].hidden and not nodes[name].reach.local:
            address = nodes[name].member.address
            message = f"No peer can dial {name} at its advertised address {address}."
            check.add("warning", message, "Run `overlane doctor` there.")
    for how, names in alike.items():
        if how.way in _WAYS:
            check.add("ok", f"This node reaches {join_names(names)} {_WAYS[how.way]}.")
        elif how.cause in NAT_CAUSES and how.via:
            message = f"This node reaches {join_names(names)} through {', '.join(how.via)}"
            check.add("warning", f"{message}: {how.why}.", NAT_CAUSES[how.cause])
        elif how.cause in NAT_CAUSES:
            advice = "Run a server or a relay that both can reach. " + NAT_CAUSES[how.cause]
            check.add("failure", f"No relay leads to {join_names(names)}: {how.why}.", advice)
