"""The record in which a node says how it is reached, and how each of its links was made."""

from collections.abc import Mapping
from enum import IntEnum
from functools import lru_cache
from typing import Annotated, NamedTuple

from pydantic import Field, TypeAdapter

from overlane_protocol import codec
from overlane_protocol.envelope import RejectedError
from overlane_protocol.messages import Name, OptionalAddress

SECTION = "reach"  # only members of revision 4 and later publish it
HOMES = 2  # so that one can die; each costs a hidden member a ping a second


class Exposure(IntEnum):
    """What lies between a node and the others. From FIREWALL on, strangers cannot dial it."""

    OPEN = 0
    ONE_TO_ONE_NAT = 1
    FIREWALL = 2
    NAT = 3
    SYMMETRIC_NAT = 4  # each peer sees another port, so none can tell a third where to send
    TCP_ONLY = 5

    @property
    def hidden(self) -> bool:
        return self >= Exposure.FIREWALL


class Way(IntEnum):
    """How a link works. Where its two ends differ, the later one describes it."""

    DIRECT = 0
    LAN = 1  # at a local address, behind the same NAT
    DIAL_BACK = 2  # one end must dial every TCP connection
    PUNCHED = 3  # both ends dial at once
    TUNNEL = 4  # UDP is blocked, and datagrams ride a TCP connection
    UDP_ONLY = 5


class Reach(NamedTuple):
    """The record's payload."""

    local: OptionalAddress = ""  # of its own interface; empty if its config has `advertise`
    exposure: Exposure = Exposure.OPEN
    # The reachable members that a hidden one stays in touch with, and that pass gossip on to it.
    homes: Annotated[tuple[Name, ...], Field(max_length=8)] = ()
    ways: Mapping[str, Way] = {}  # by peer; DIRECT is left out


_REACH = TypeAdapter(Reach)


@lru_cache(maxsize=2048)
def decode_reach(payload: bytes) -> Reach:
    try:
        return _REACH.validate_python(codec.unpack(payload)[: len(Reach._fields)])
    except (ValueError, TypeError, LookupError):
        raise RejectedError("bad_value") from None
