"""What nodes would have free after some lanes moved, to try a move before proposing it."""

import copy
from collections.abc import Sequence
from typing import Self

from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.planner.survey import Survey
from overlane.policy.selection import fits, need_at_host


class Room:
    def __init__(self, survey: Survey) -> None:
        self.free = {
            name: site.profile.capacity.limits.minus(Resources(*site.usage.reserved))
            for name, site in survey.sites.items()
        }
        self.running = {
            (name, service)
            for name, site in survey.sites.items()
            for service, report in site.usage.instances.items()
            if report.status != "failed"
        }

    @classmethod
    def empty(cls, survey: Survey) -> Self:
        room = cls(survey)
        room.free = {name: site.profile.capacity.limits for name, site in survey.sites.items()}
        room.running = set()
        return room

    def fill(self, service: Service, host: str, lanes: float) -> float:
        """Puts as many of the lanes on the host as fit, fractions too, and says how many."""
        free, need = self.free[host], service.host_need
        if (host, service.name) not in self.running:
            free = free.minus(service.instance_need)
        if not fits(Resources(), free):
            return 0
        lanes = min([lanes, *(has / each for has, each in zip(free, need, strict=True) if each)])
        if lanes > 0:
            self.free[host] = free.minus(Resources(*(lanes * each for each in need)))
            self.running.add((host, service.name))
        return max(lanes, 0)

    def copy(self) -> Self:
        other = copy.copy(self)
        other.free, other.running = dict(self.free), set(self.running)
        return other

    def take(self, service: Service, path: Sequence[str], former: Sequence[str]) -> bool:
        """The former path's room is not given back: the new one is reserved first."""
        host = path[-1]
        needs = dict.fromkeys(path[1:-1], service.relay_need)
        if host != former[-1]:
            running = (host, service.name) in self.running
            instances = sum(name == service.name for _, name in self.running) if not running else 0
            if service.max_instances and instances >= service.max_instances:
                return False
            needs[host] = need_at_host(service, running)
        if not all(fits(need, self.free[node]) for node, need in needs.items()):
            return False
        self.free |= {node: self.free[node].minus(need) for node, need in needs.items()}
        self.running.add((host, service.name))
        return True
