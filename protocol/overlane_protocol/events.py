"""What gossip asks of the agent's TCP side, which it cannot do with datagrams."""

from typing import NamedTuple

from overlane_protocol.messages import DialAnswer, DialRequest


class CheckDue(NamedTuple):
    """Find out how a TCP connection to the member can be had, and tell `TcpChecks`."""

    name: str
    started_at: float  # tells it from the next, which a member's restart begins before this ends


class Moved(NamedTuple):
    """One end of the link has a new address or key, so the connections across it are dead."""

    name: str


class Signal(NamedTuple):
    """A member's part in making a connection that neither end can simply dial."""

    name: str
    message: DialRequest | DialAnswer


class KeysChanged(NamedTuple):
    """This node has locked, or has stopped taking the cluster key."""


Event = CheckDue | Moved | Signal | KeysChanged
