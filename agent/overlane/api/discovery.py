"""Where each member's API can be reached, and the route that tells Prometheus."""

import asyncio
import re
from contextlib import suppress
from dataclasses import dataclass

import aiohttp
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

from overlane.api.loopback import is_loopback, shares_loopback
from overlane.api.routes import route
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.records import Profile
from overlane.runtime.sockets import plain_host
from overlane_protocol.address import join_address, split_address
from overlane_protocol.messages import Status
from overlane_protocol.reach import Exposure

PROBE_TIMEOUT_S = 3.0  # for all of one request's probes; enough for TLS across the globe
MAX_PROBES = 64  # at once, as each costs a file descriptor


def api_urls(node: Node) -> list[str]:
    """Where its API may be, the likeliest first."""
    profile = node.profile or Profile()
    member_host = node.local_host
    with suppress(ValueError):
        scheme, address = profile.api.split("://")
        published, port = split_address(address)
        # A member may have chosen another of its addresses since it published its profile.
        hosts = [member_host] if member_host in profile.api_hosts else []
        hosts += [published, *(profile.api_hosts or [member_host])]
        if member_host in hosts and node.reach.exposure is Exposure.ONE_TO_ONE_NAT:
            hosts.insert(0, node.outside_host)
        return [f"{scheme}://{join_address(host, port)}" for host in dict.fromkeys(hosts)]
    return []


class ApiLocator:
    """Finds a URL for each member's API, and probes those that are only guesses.

    An API on every interface may not answer at the member's advertised address, which can lie
    beyond a NAT or be of the other family. On loopback, or beyond a NAT, another agent may answer.
    """

    def __init__(self, view: View) -> None:
        self._view = view
        self._confirmed: dict[str, str] = {}  # the member that answered at each URL

    async def locate(self, client: str) -> list[tuple[Node, str]]:
        """The members that the client's host can reach, each with its URL."""
        nodes = [n for _, n in sorted(self._view.nodes.items()) if n.member.status != Status.LEFT]
        urls = {node.name: self._usable_urls(node, client) for node in nodes}
        guesses = [
            guess
            for node in nodes
            if node.member.present and not self._known(node, urls[node.name])
            for guess in enumerate(urls[node.name])
        ]
        wrong = await self._probe([*dict.fromkeys(url for _, url in sorted(guesses))])
        current = {(url, node.name) for node in self._view.nodes.values() for url in api_urls(node)}
        self._confirmed = dict(self._confirmed.items() & current)

        found = []
        for node in nodes:
            if url := self._known(node, urls[node.name]):
                found.append((node, url))
            # Silence proves nothing, as a firewall may admit Prometheus alone. Nor does a refusal
            # by a member that is failing, which must stay in sight.
            elif (url := next(iter(api_urls(node)), None)) and url in urls[node.name]:
                failing = node.member.status is not Status.ALIVE
                if url not in self._confirmed and (failing or url not in wrong):
                    found.append((node, url))
        return found

    def _usable_urls(self, node: Node, client: str) -> list[str]:
        return [
            url
            for url in api_urls(node)
            if not is_loopback(_host_of(url)) or shares_loopback(self._view, node, client)
        ]

    def _known(self, node: Node, urls: list[str]) -> str | None:
        """The first that has been confirmed, or that is certain from what the member says."""
        listens = node.profile.api_hosts if node.profile else ()
        translated = node.local_host != node.outside_host  # another site may have that address
        for url in urls:
            host = _host_of(url)
            stated = listens == (host,) or (host == node.outside_host and host in listens)
            stated = stated and not (translated and host == node.local_host)
            if self._confirmed.get(url) == node.name or (stated and not is_loopback(host)):
                return url
        return None

    async def _probe(self, urls: list[str]) -> set[str]:
        """Records who answers at each. Returns those that were not merely silent."""
        silent: set[str] = set()

        async def probe(url: str) -> None:
            try:
                self._confirmed[url] = await _agent_at(session, url)
            except TimeoutError:
                silent.add(url)
            except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, ValueError, LookupError):
                self._confirmed.pop(url, None)

        # No secret is sent, and a certificate is for Prometheus to judge.
        connector = aiohttp.TCPConnector(ssl=False, limit=MAX_PROBES)
        timeout = aiohttp.ClientTimeout(PROBE_TIMEOUT_S)
        async with aiohttp.ClientSession(connector=connector, timeout=timeout) as session:
            await asyncio.gather(*map(probe, urls))
        return set(urls) - silent


async def _agent_at(session: aiohttp.ClientSession, url: str) -> str:
    """Its name, from the metrics, where every release gives it without a token."""
    async with session.get(f"{url}/metrics", allow_redirects=False) as response:
        async for line in response.content:
            if line.startswith(b"overlane_agent_info{"):
                (family,) = text_string_to_metric_families(line.decode())
                return family.samples[0].labels["name"]
    raise LookupError("not an agent")


def _host_of(url: str) -> str:
    return split_address(url.partition("://")[2])[0]


class TargetGroup(BaseModel):
    """One agent, in the format of Prometheus's HTTP service discovery."""

    targets: list[str]
    labels: dict[str, str]


@dataclass
class DiscoveryRoutes:
    """Serves the members' APIs as targets for Prometheus."""

    locator: ApiLocator

    @route("GET", "/v1/discovery/prometheus", access="client")
    async def prometheus_targets(self, request: web.Request) -> list[TargetGroup]:
        """Prometheus HTTP service discovery. A dead member stays, so that its `up` turns 0."""
        found = await self.locator.locate(plain_host(request.remote or ""))
        return [_target(node, url) for node, url in found]


def _target(node: Node, url: str) -> TargetGroup:
    profile = node.profile or Profile()
    scheme, _, address = url.partition("://")
    details = {"role": profile.role, "status": node.member.status.name.lower()}
    for key, value in profile.labels.items():
        details["label_" + re.sub(r"[^A-Za-z0-9_]", "_", key)] = value
    meta = {f"__meta_overlane_{key}": value for key, value in details.items()}
    return TargetGroup(targets=[address], labels={"node": node.name, "__scheme__": scheme} | meta)
