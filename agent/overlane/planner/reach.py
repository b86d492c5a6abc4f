"""Which hosts an ingress could use, and by which path, if only some nodes were in service."""

import math
from collections.abc import Iterator, Sequence, Set
from itertools import pairwise

from overlane.model.catalog import Service
from overlane.planner.survey import Survey
from overlane.policy.eligibility import why_not_host
from overlane.policy.routing import Route, Router


class Reach:
    def __init__(self, survey: Survey, in_service: Set[str]) -> None:
        self._survey = survey
        self._sites = {name: site for name, site in survey.sites.items() if name in in_service}
        self._relays = {name for name, site in self._sites.items() if site.profile.role != "edge"}
        self._routers: dict[str, Router] = {}
        self._hosts: dict[str, list[str]] = {}

    def hosts(self, service: Service) -> list[str]:
        if service.name not in self._hosts:
            self._hosts[service.name] = [
                name
                for name, site in self._sites.items()
                if not why_not_host(service, name, site.profile)
            ]
        return self._hosts[service.name]

    def router(self, ingress: str) -> Router:
        if ingress not in self._routers:
            self._routers[ingress] = Router(self._survey.graph, ingress, self._relays.__contains__)
        return self._routers[ingress]

    def routes(self, ingress: str, service: Service, bound_ms: float | None) -> Iterator[Route]:
        """One to each host within the bound, those with the nearest direct link first."""
        links = self._survey.graph.get(ingress, {})

        def direct_ms(host: str) -> float:
            return 0 if host == ingress else links[host].rtt_ms if host in links else math.inf

        for host in sorted(self.hosts(service), key=direct_ms):
            if route := self.router(ingress).route(host, bound_ms):
                yield route


def leases_on(survey: Survey, path: Sequence[str]) -> list[tuple[str, bool]]:
    """Each lease's name, and whether requests cross it from the first end to the second."""
    hops = (("/".join(sorted(ends)), ends[0] < ends[1]) for ends in pairwise(path))
    return [hop for hop in hops if hop[0] in survey.leases]
