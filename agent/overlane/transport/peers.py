"""What the transport must know of the other members. `mesh.view.View` provides it."""

from collections.abc import Sequence
from typing import Protocol

from overlane.runtime.topic import Topic
from overlane_protocol.messages import Member

Path = tuple[str, ...]  # node names, with both ends


class Peers(Protocol):
    """Membership and routes, as the layer below gossip sees them."""

    name: str  # of this node
    links_changed: Topic[()]

    def member(self, name: str) -> Member | None: ...

    def present_names(self) -> list[str]: ...

    def can_forward(self, name: str) -> bool: ...

    def control_path(self, target: str, preferred: Path = ()) -> Path: ...

    def why_broken(self, path: Sequence[str]) -> str | None: ...
