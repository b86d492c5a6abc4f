"""Rotating the cluster key, locking, and changing the operators' keys."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field
from typing_extensions import TypedDict  # pydantic cannot use the one in Python 3.11

KeyStep = Literal["install", "use", "remove"]


class KeyIds(TypedDict):
    """The cluster keys that a member has."""

    primary: str
    installed: list[str]


class KeyChange(NamedTuple):
    """One step of a key rotation."""

    step: KeyStep
    key: str  # or the id of an installed one


class Standing(NamedTuple):
    """What a member tells the operator's agent that locks the overlay, or changes its keys."""

    key: Annotated[bytes, Field(min_length=32, max_length=32)]  # the node's public one
    overlay: bytes  # its id, once the node has locked
    in_grace: bool
    members: int  # present ones
    checksum: int  # of its catalog
    unsigned: int  # entries that it keeps from before the lock, and that are not in the checksum


class EntryStamp(NamedTuple):
    """Names one write to the catalog."""

    key: str
    stamp_ms: int
