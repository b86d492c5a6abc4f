"""Which ports a node has taken, and since when a service has asked for its `listen` port."""

from typing import Literal

from pydantic import Field, IPvAnyAddress

from overlane.model.base import Address, Model


class NodePorts(Model):
    """The record section `ports`: where an agent listens, with wildcards left as they are."""

    network: str  # the same for agents that share their loopback and other interfaces
    addresses: tuple[IPvAnyAddress, ...] = ()  # of those interfaces
    listen_host: IPvAnyAddress | None = None  # a relay has none
    bound: dict[str, Address] = Field(default_factory=dict)  # by config key: bind, api and dns


class ListenClaim(Model):
    """The catalog entry `claim/SERVICE`, which keeps a service's place when it is written again.

    Without one, a service has asked for its port since it was last written.
    """

    protocol: Literal["tcp", "udp", "both"]
    port: int
    since_ms: int
