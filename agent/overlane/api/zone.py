"""The DNS zone `overlane.`: a query's bytes in, and the answer's bytes out."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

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

from overlane.api.directory import Directory, Place
from overlane.model.catalog import Service

ORIGIN = dns.name.from_text("overlane.")
TTL_S = 5
NEGATIVE_TTL_S = 1  # a service that has just been declared is found at once
PLAIN_UDP_BYTES = 512
EDNS_UDP_BYTES = 1232  # fits the least MTU of IPv6
TCP_BYTES = 65_535


@dataclass
class _Records:
    """All that a name has."""

    own: list[dns.rdata.Rdata] = field(default_factory=list)
    targets: list[Place] = field(default_factory=list)  # of its SRV or NS records


class Zone:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory

    def respond(self, wire: bytes, *, tcp: bool) -> bytes | None:
        """None for what is not a query: answering junk or answers could start a loop."""
        try:
            query = dns.message.from_wire(wire, keyring=False)
        except (dns.exception.DNSException, ValueError):
            return None
        if query.flags & dns.flags.QR:
            return None
        response = dns.message.make_response(query, our_payload=EDNS_UDP_BYTES, pad=0)
        response.set_rcode(_objection(query) or self._fill(response, query.question[0]))
        udp_bytes = min(max(query.payload, PLAIN_UDP_BYTES), EDNS_UDP_BYTES)
        return response.to_wire(
            max_size=TCP_BYTES if tcp else udp_bytes, prefer_truncation=True, want_shuffle=False
        )

    def _fill(self, response: dns.message.Message, question: dns.rrset.RRset) -> Rcode:
        response.flags |= dns.flags.AA
        labels = question.name.relativize(ORIGIN).labels
        records = self._look_up([label.lower().decode("latin-1") for label in labels])
        asked = [
            record
            for record in (records.own if records else [])
            if question.rdtype in (record.rdtype, RdataType.ANY)
        ]
        response.answer = _sets(question.name, asked)
        if not asked:
            response.authority = [dns.rrset.from_rdata(ORIGIN, NEGATIVE_TTL_S, self._soa())]
        elif records and question.rdtype in (RdataType.SRV, RdataType.NS):
            for place in records.targets:
                response.additional += _sets(_node_name(place.label), [_address(place)])
        return Rcode.NOERROR if records else Rcode.NXDOMAIN

    def _look_up(self, labels: list[str]) -> _Records | None:
        directory = self._directory
        match labels:
            case []:
                server = _record(RdataType.NS, str(_node_name(directory.own_label)))
                return _Records([self._soa(), server], directory.node(directory.own_label) or [])
            case [label] | [label, "service"] if service := directory.service(label):
                places = directory.places(service)
                return _Records([*map(_address, places), *_locations(service, places)], places)
            case [label] | [label, "node"] if (found := directory.node(label)) is not None:
                return _Records([*map(_address, found)])
            case [label, protocol] | [label, protocol, "service"] if label.startswith("_") and (
                service := directory.service(label[1:])
            ):
                if service.listen and protocol == f"_{service.protocol}":
                    places = directory.places(service)
                    return _Records(_locations(service, places), places)
            case ["service" | "node" | "_tcp" | "_udp"] | ["_tcp" | "_udp", "service"]:
                return _Records()  # NXDOMAIN would deny the names below too (RFC 8020)
        return None

    def _soa(self) -> dns.rdata.Rdata:
        server = _node_name(self._directory.own_label)
        return _record(RdataType.SOA, f"{server} hostmaster.{ORIGIN} 1 60 60 60 {NEGATIVE_TTL_S}")


def _objection(query: dns.message.Message) -> Rcode | None:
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
def _record(kind: RdataType, text: str) -> dns.rdata.Rdata:
    return dns.rdata.from_text(RdataClass.IN, kind, text)


def _address(place: Place) -> dns.rdata.Rdata:
    kind = RdataType.A if place.ip.version == 4 else RdataType.AAAA
    return dns.rdata.GenericRdata(RdataClass.IN, kind, place.ip.packed)


def _locations(service: Service, places: list[Place]) -> list[dns.rdata.Rdata]:
    """SRV records, in generic form: dnspython would compress targets, which RFC 2782 forbids."""
    return [
        _record(RdataType.SRV, f"{rank} 1 {service.listen} {_node_name(place.label)}").to_generic()
        for rank, place in enumerate(places if service.listen else [])
    ]


def _sets(name: dns.name.Name, records: Iterable[dns.rdata.Rdata]) -> list[dns.rrset.RRset]:
    by_kind: dict[RdataType, list[dns.rdata.Rdata]] = {}
    for record in records:
        by_kind.setdefault(record.rdtype, []).append(record)
    return [dns.rrset.from_rdata_list(name, TTL_S, alike) for alike in by_kind.values()]
