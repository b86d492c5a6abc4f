"""The route by which Prometheus finds every agent."""

import ipaddress
import re
from urllib.parse import urlsplit

from aiohttp import web
from pydantic import BaseModel

from overlane.api.routes import route
from overlane.mesh.view import Node, View
from overlane.model.records import Profile
from overlane_protocol.address import split_address
from overlane_protocol.messages import Status


class TargetGroup(BaseModel):
    targets: list[str]
    labels: dict[str, str]


class DiscoveryRoutes:
    def __init__(self, view: View) -> None:
        self._view = view

    @route("GET", "/v1/discovery/prometheus", access="client")
    async def prometheus(self, request: web.Request) -> list[TargetGroup]:
        """Prometheus HTTP service discovery. A dead member stays, so that its `up` turns 0."""
        return [
            TargetGroup(targets=[urlsplit(profile.api).netloc], labels=_labels(node, profile))
            for _, node in sorted(self._view.nodes.items())
            if (profile := node.profile) and profile.api and node.member.status is not Status.LEFT
            if not self._is_private(node, profile)
        ]

    def _is_private(self, node: Node, profile: Profile) -> bool:
        """Another machine's loopback address would have the wrong agent scraped in its name."""
        host, _ = split_address(node.member.address)
        own_host, _ = split_address(self._view.nodes[self._view.name].member.address)
        elsewhere = host != own_host and not _is_loopback(host)
        return elsewhere and _is_loopback(urlsplit(profile.api).hostname or "")


def _labels(node: Node, profile: Profile) -> dict[str, str]:
    details = {"role": profile.role, "status": node.member.status.name.lower()}
    for key, value in profile.labels.items():
        details["label_" + re.sub(r"[^A-Za-z0-9_]", "_", key)] = value
    return {"node": node.name} | {f"__meta_overlane_{k}": v for k, v in details.items()}


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
