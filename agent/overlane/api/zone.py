"""The DNS zone `overlane.`, which names services and nodes."""

import ipaddress
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from typing import NamedTuple
from zlib import crc32

import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rdata
import dns.rrset
from dns.rcode import Rcode
from dns.rdataclass import RdataClass
from dns.rdatatype import RdataType

from overlane.api.loopback import is_loopback, shares_loopback
from overlane.lanes.listen.listeners import ServiceListeners
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane_protocol.messages import Status

ORIGIN = dns.name.from_text("overlane.")
TTL_S = 5  # short, so that clients soon leave a node that has gone
NEGATIVE_TTL_S = 1  # a service that has just been declared is found at once
PLAIN_UDP_BYTES = 512  # RFC 1035, as are the next two
TCP_BYTES = 65_535
MAX_LABEL_BYTES = 63
EDNS_UDP_BYTES = 1232  # fits the least MTU of IPv6
MAX_NODES_IN_ANSWER = 64  # bounds the time to build an answer, which is spent on the event loop

# We implement no EDNS option, so each must be ignored (RFC 6891). Left to itself, dnspython drops
# a whole query for an option that it cannot parse.
for _option in dns.edns.OptionType:
    dns.edns.register_type(dns.edns.GenericOption, _option)


class NodeAddress(NamedTuple):
    """A node's DNS label, and the address at which clients reach it."""

    label: str
    ip: ipaddress.IPv4Address | ipaddress.IPv6Address


@dataclass
class _Records:
    """The records of one name."""

    own: list[dns.rdata.Rdata] = field(default_factory=list)
    targets: list[NodeAddress] = field(default_factory=list)  # of its SRV or NS records


@dataclass
class Zone:
    """Turns a query's bytes into the answer's, from the view and the catalog."""

    view: View
    services: Mapping[str, Service]
    listeners: ServiceListeners

    def respond(self, wire: bytes, client: str, *, tcp: bool) -> bytes | None:
        """None for what is not a query: answering junk or answers could start a loop."""
        try:
            query, error = _parse(wire)
        except (dns.exception.DNSException, ValueError):
            return None
        if query.flags & dns.flags.QR:
            return None
        response = dns.message.make_response(query, our_payload=EDNS_UDP_BYTES, pad=0)
        response.flags |= query.flags & dns.flags.CD  # RFC 4035
        if query.ednsflags & dns.flags.DO:  # RFC 3225
            response.want_dnssec()
        response.set_rcode(error or self._answer(response, query.question[0], client))
        udp_bytes = min(max(query.payload, PLAIN_UDP_BYTES), EDNS_UDP_BYTES)
        return response.to_wire(
            max_size=TCP_BYTES if tcp else udp_bytes, prefer_truncation=True, want_shuffle=False
        )

    def _answer(
        self, response: dns.message.Message, question: dns.rrset.RRset, client: str
    ) -> Rcode:
        response.flags |= dns.flags.AA
        labels = question.name.relativize(ORIGIN).labels
        records = self._look_up([label.lower().decode("latin-1") for label in labels], client)
        own = records.own if records else []
        matching = [record for record in own if question.rdtype in (record.rdtype, RdataType.ANY)]
        response.answer = _rrsets(question.name, matching)
        if not matching:
            response.authority = [dns.rrset.from_rdata(ORIGIN, NEGATIVE_TTL_S, self._soa())]
        elif records and question.rdtype in (RdataType.SRV, RdataType.NS):
            for node in records.targets:
                response.additional += _rrsets(_node_name(node.label), [_ip_record(node)])
        return Rcode.NOERROR if records else Rcode.NXDOMAIN

    def _look_up(self, labels: list[str], client: str) -> _Records | None:
        match labels:
            case []:
                own = self._labels[self.view.name]
                server = _record(RdataType.NS, str(_node_name(own)))
                return _Records([self._soa(), server], self._node_addresses(own, client) or [])
            case [label] | [label, "service"] if service := self._service(label):
                nodes = self._service_addresses(service, client)
                return _Records([*_nearest_records(nodes), *_srv_records(service, nodes)], nodes)
            case [label] | [label, "node"] if (
                found := self._node_addresses(label, client)
            ) is not None:
                return _Records([*map(_ip_record, found)])
            case ["all", label] | ["all", label, "service"] if service := self._service(label):
                return _Records([*map(_ip_record, self._service_addresses(service, client))])
            case [label, protocol] | [label, protocol, "service"] if label.startswith("_") and (
                service := self._service(label[1:])
            ):
                if service.listen and protocol in (f"_{each}" for each in service.transports):
                    nodes = self._service_addresses(service, client)
                    return _Records(_srv_records(service, nodes), nodes)
            case ["service" | "node" | "_tcp" | "_udp"] | ["_tcp" | "_udp", "service"]:
                return _Records()  # NXDOMAIN would deny the names below too (RFC 8020)
        return None

    def _soa(self) -> dns.rdata.Rdata:
        server = _node_name(self._labels[self.view.name])
        return _record(RdataType.SOA, f"{server} hostmaster.{ORIGIN} 1 60 60 60 {NEGATIVE_TTL_S}")

    @property
    def _labels(self) -> dict[str, str]:
        return node_labels(frozenset(self.view.nodes))

    def _service(self, label: str) -> Service | None:
        if label in self.services:
            return self.services[label]
        matches = [name for name in self.services if name.lower() == label]
        return self.services[min(matches)] if matches else None

    def _node_addresses(self, label: str, client: str) -> list[NodeAddress] | None:
        """None if there is no such member, and empty if it has gone."""
        for name, its_label in self._labels.items():
            if its_label == label:
                node = self.view.nodes[name]
                return self._addresses([node] if node.member.present else [], client)
        return None

    def _service_addresses(self, service: Service, client: str) -> list[NodeAddress]:
        """The ingresses that offer its `listen` port, or else its hosts. The nearest is first."""
        unaware = self.view.unaware_of(service)
        able = (node for node in self.view.present() if node.name not in unaware)
        nodes = [node for node in able if self._serves(node, service)]
        return self._addresses(sorted(nodes, key=self._rank), client)

    def _addresses(self, nodes: Iterable[Node], client: str) -> list[NodeAddress]:
        labels = self._labels
        usable = (
            NodeAddress(labels[node.name], ipaddress.ip_address(node.client_host))
            for node in nodes
            if self._in_reach(node, client)
        )
        return list(islice(usable, MAX_NODES_IN_ANSWER))

    def _in_reach(self, node: Node, client: str) -> bool:
        """A private address behind NAT is for those who ask an agent at the same site."""
        if is_loopback(node.client_host):
            return shares_loopback(self.view, node, client)
        private = node.hidden and node.client_host != node.outside_host
        return not private or node.outside_host == self.view.nodes[self.view.name].outside_host

    def _serves(self, node: Node, service: Service) -> bool:
        if not service.listen:
            report = node.usage.instances.get(service.name)
            return report is not None and report.status == "ready"
        if node.profile is None or node.profile.role == "relay":
            return False
        if service.name in self.listeners.lost_claims:
            return False
        port_taken = node.name == self.view.name and service.name in self.listeners.problems
        return not port_taken and node.name not in self.view.out_of_service

    def _rank(self, node: Node) -> tuple[bool, bool, float, str]:
        """By distance, except that a node which may soon be gone follows all the others."""
        doubtful = node.member.status is Status.SUSPECT or node.name in self.view.out_of_service
        route = self.view.router().fastest(node.name)
        return doubtful, node.name != self.view.name, route.rtt_ms if route else math.inf, node.name


@lru_cache(maxsize=8)
def node_labels(names: frozenset[str]) -> dict[str, str]:
    """A label of its own for each name: "São Paulo" is `sao-paulo`."""
    plain = {name: _plain_label(name) for name in names}
    uses = Counter(plain.values())
    return {
        name: label
        if label == name or (label and uses[label] == 1)
        else f"{label[: MAX_LABEL_BYTES - 9] or 'node'}-{crc32(name.encode()):08x}"
        for name, label in plain.items()
    }


def _plain_label(name: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[^a-z0-9_-]+", "-", "".join(letters).casefold())[:MAX_LABEL_BYTES].strip("-")


def _parse(wire: bytes) -> tuple[dns.message.Message, Rcode | None]:
    """The query, and the error to answer it with, if any."""
    try:
        query = dns.message.from_wire(wire, keyring=False)
    except dns.message.BadEDNS:
        return dns.message.from_wire(wire, question_only=True), Rcode.FORMERR
    return query, _error_code(query)


def _error_code(query: dns.message.Message) -> Rcode | None:
    if query.edns > 0:
        return Rcode.BADVERS
    if query.opcode() != dns.opcode.QUERY:
        return Rcode.NOTIMP
    if len(query.question) != 1:
        return Rcode.FORMERR
    (question,) = query.question
    if (
        not question.name.is_subdomain(ORIGIN)
        or question.rdclass not in (RdataClass.IN, RdataClass.ANY)
        or question.rdtype in (RdataType.AXFR, RdataType.IXFR)
    ):
        return Rcode.REFUSED
    return None


@lru_cache(maxsize=4096)
def _node_name(label: str) -> dns.name.Name:
    return dns.name.from_text(f"{label}.node", ORIGIN)


@lru_cache(maxsize=4096)
def _record(rdtype: RdataType, text: str) -> dns.rdata.Rdata:
    return dns.rdata.from_text(RdataClass.IN, rdtype, text)


def _ip_record(node: NodeAddress) -> dns.rdata.Rdata:
    rdtype = RdataType.A if node.ip.version == 4 else RdataType.AAAA
    return dns.rdata.GenericRdata(RdataClass.IN, rdtype, node.ip.packed)


def _nearest_records(nodes: list[NodeAddress]) -> list[dns.rdata.Rdata]:
    """One address of each family, since resolvers and clients reorder whatever they are given."""
    return [*map(_ip_record, {node.ip.version: node for node in reversed(nodes)}.values())]


def _srv_records(service: Service, nodes: list[NodeAddress]) -> list[dns.rdata.Rdata]:
    """SRV records, in generic form: dnspython would compress targets, which RFC 2782 forbids."""
    return [
        _record(RdataType.SRV, f"{rank} 1 {service.listen} {_node_name(node.label)}").to_generic()
        for rank, node in enumerate(nodes if service.listen else [])
    ]


def _rrsets(name: dns.name.Name, records: Iterable[dns.rdata.Rdata]) -> list[dns.rrset.RRset]:
    by_type: dict[RdataType, list[dns.rdata.Rdata]] = {}
    for record in records:
        by_type.setdefault(record.rdtype, []).append(record)
    return [dns.rrset.from_rdata_list(name, TTL_S, same_type) for same_type in by_type.values()]
