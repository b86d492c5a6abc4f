"""The placement problem and its result."""

from typing import Literal

from pydantic import BaseModel, Field

from overlane.model.base import Amount, Labels, Model, Name, Share
from overlane.model.resources import Capacity, Role
from overlane.model.service import ServiceTerms
from overlane.solvers.contract import Result


class Server(Capacity):
    name: Name
    role: Role = "server"
    labels: Labels = Field(default_factory=dict)


class Client(Model):
    name: Name
    at: Name
    wants: tuple[Name, ...]


class Placement(Model):
    kind: Literal["placement"] = "placement"
    alpha: Share = 0.8
    latency: dict[Name, dict[Name, Amount]]
    services: tuple[ServiceTerms, ...]
    servers: tuple[Server, ...]
    clients: tuple[Client, ...]


class PlacedLane(BaseModel):
    client: str
    service: str
    node: str
    path: list[str]
    rtt_ms: float


class Refusal(BaseModel):
    client: str
    service: str
    reason: str


class PlacementResult(Result):
    lanes: list[PlacedLane] = Field(default_factory=list)
    refused: list[Refusal] = Field(default_factory=list)
    instances: dict[str, list[str]] = Field(default_factory=dict)
