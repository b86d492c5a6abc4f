"""Checks a running agent, and what its members must agree on: keys, clocks and services."""

import asyncio
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import chain

from overlane.config import Config
from overlane.doctor.environment import (
    check_drivers,
    check_open_ports,
    check_secrets_dir,
    check_seeds,
)
from overlane.doctor.finding import Check, Finding, Report, join_names
from overlane.doctor.lock import check_lock
from overlane.doctor.reachability import ReachabilityCheck
from overlane.lanes.listen.listeners import ServiceListeners
from overlane.mesh.key_rotation import KeyRotation
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.policy.selection import why_not_host
from overlane.runtime.slices import in_slices
from overlane_protocol.address import without_prefix
from overlane_protocol.calls.keys import KeyIds
from overlane_protocol.clock import MAX_SKEW_MS
from overlane_protocol.gossip import Gossip


@dataclass
class Doctor:
    """Runs every check of a running agent, for `GET /v1/doctor`."""

    config: Config
    addresses: Mapping[str, str]  # of the ports in use, by their config keys
    view: View
    gossip: Gossip
    keys: KeyRotation
    services: Mapping[str, Service]
    listeners: ServiceListeners
    reachability: ReachabilityCheck

    async def run_checks(self) -> Report:
        view, pinger = self.view, self.gossip.pinger
        peers = [node for node in view.present() if node.name != view.name]
        peer_addresses = {node.member.address for node in peers}
        peer_addresses |= {without_prefix(x.address) for x in self.gossip.traversal.peers.values()}
        reachability, seeds, keys, drivers = await asyncio.gather(
            self.reachability.check(),
            check_seeds(self.config.join, self.addresses["bind"], peer_addresses),
            self._check_keys(),
            check_drivers(self.config.drivers),
        )
        site = view.nodes[view.name].client_site
        neighbours = [node.name for node in peers if node.client_site == site]
        offsets_ms = {name: link.clock_offset_ms for name, link in pinger.links.items() if link.up}
        findings = [
            *check_open_ports(self.addresses, self.listeners.problems, neighbours),
            *reachability,
            *seeds,
            *keys,
            *check_clocks(offsets_ms, pinger.cluster_clock_offset_ms()),
            *drivers,
            *await check_secrets_dir(self.config),
            *await check_services(view, self.services),
        ]
        return Report.of(view.name, findings)

    async def _check_keys(self) -> list[Finding]:
        if self.view.locked or self.gossip.lock.why_not_in:
            return check_lock(self.gossip, self.config.operator_key_file)
        rings, silent = await self.keys.rings()
        return check_keys(rings[self.view.name], rings, silent, self.gossip.rejected["unknown_key"])


def check_keys(
    own: KeyIds, rings: Mapping[str, KeyIds], silent: Collection[str], unknown_key: int
) -> list[Finding]:
    check = Check("keys")
    if unknown_key:
        check.add(
            "warning",
            f"Since it started, this node has dropped {unknown_key} messages sealed with a key "
            "that it lacks.",
            "An agent with another cluster key is trying to join; this node's log has its address.",
        )
    locked_out = {
        name
        for name, ring in rings.items()
        if ring["primary"] not in own["installed"] or own["primary"] not in ring["installed"]
    }
    same = {name for name, ring in rings.items() if _unordered(ring) == _unordered(own)}
    differing = rings.keys() - same - locked_out
    advice = "`overlane keys list` shows who has which; finish the rotation."
    if locked_out:
        message = f"This node and {join_names(locked_out)} do not each have the other's key."
        check.add("failure", message, advice)
    if differing:
        message = f"The keys of {join_names(differing)} differ from this node's."
        check.add("warning", message, advice)
    if silent:
        check.add("skipped", f"The keys of {join_names(silent)} were not checked: no list came.")
    return check.or_ok("Every member has the same keys.")


def check_clocks(offsets_ms: Mapping[str, float], cluster_offset_ms: float) -> list[Finding]:
    """Offsets are how far each peer's clock, and the cluster's median, is ahead of ours."""
    check = Check("clocks")
    clocks = {f"The clock of {name}": ms for name, ms in sorted(offsets_ms.items())}
    if len(clocks) > 1:  # with three, the one that is wrong can be identified
        clocks = {whose: ms - cluster_offset_ms for whose, ms in clocks.items()}
        clocks["This node's clock"] = -cluster_offset_ms
    others = "the others'" if len(clocks) > 1 else "this node's"
    for whose, ms in clocks.items():
        if abs(ms) > MAX_SKEW_MS:
            skew = f"{abs(ms) / 1000:.1f} s {'ahead of' if ms > 0 else 'behind'}"
            advice = "Run NTP there. Lanes are not affected, but times in logs and events are."
            check.add("warning", f"{whose} is {skew} {others}.", advice)
    if not offsets_ms:
        check.add("skipped", "There is no peer to compare clocks with.")
    worst_ms = max(map(abs, offsets_ms.values()), default=0)
    return check.or_ok(f"Every peer's clock is within {worst_ms:.0f} ms of this node's.")


async def check_services(view: View, services: Mapping[str, Service]) -> list[Finding]:
    check = Check("services")
    async for name, service in in_slices(sorted(services.items())):
        for host, report in view.instances.reports(name).items():
            if report.error:
                advice = f"`overlane logs {name}` shows its output."
                check.add("warning", f"{name} on {host}: {report.error}", advice)
        by_reason: dict[str | None, list[str]] = {}
        for host in chain(service.run.endpoints or (), view.nodes):  # the likeliest first
            node, state = view.nodes.get(host), view.out_of_service.get(host)
            if node and node.member.present and node.profile:
                why = why_not_host(service, host, node.profile) or (state.why if state else None)
                by_reason.setdefault(why, []).append(host)
                if why is None:
                    break
        if None not in by_reason:
            reasons = "; ".join(
                f"{join_names(set(names))}: {why}" for why, names in by_reason.items()
            )
            advice = (
                "Change the service, or the `drivers`, `labels` or secrets of a server in service."
            )
            check.add("failure", f"No node may run {name} ({reasons}).", advice)
    return check.or_ok("Every service has a node that may run it.")


def _unordered(ring: KeyIds) -> tuple[str, set[str]]:
    return ring["primary"], set(ring["installed"])
