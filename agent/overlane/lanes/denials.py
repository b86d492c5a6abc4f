"""What owners have declined while one lane is placed, so that none is asked the same again."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from overlane.errors import RefusedError
from overlane.lanes.reservations import NodeRefusedError
from overlane.mesh.base_view import Exclusion
from overlane.transport.peers import Path

# A relay, or a step of a path. None stands for the client and for the instance.
_Part = str | tuple[str | None, str | None]


class Denial(NamedTuple):
    """One node's refusal. It is no exception, as one that is kept makes a cycle with its frames."""

    node: str
    message: str
    cause: str
    reasons: Mapping[str, str] | None = None
    exclusions: frozenset[Exclusion] = frozenset()  # what another path to the host must avoid

    @property
    def final(self) -> bool:
        """Whether every other path to the host would meet it too."""
        return not self.exclusions and self.cause != "unreachable"

    def why(self, host: str) -> str:
        return self.message if self.node == host else f"{self.node}, on the way: {self.message}"

    def error(self, host: str) -> RefusedError:
        return RefusedError(self.why(host), self.reasons, cause=self.cause)


class Denials:
    """Remembers each denial by the part of the path that it was about, for `HostSelector`."""

    def __init__(self) -> None:
        self.exclusions: frozenset[Exclusion] = frozenset()  # for a path to any host
        self._by_part: dict[_Part, Denial] = {}
        self._unanswered: dict[Path, Denial] = {}  # any link or relay may have been at fault

    def on(self, path: Path) -> Denial | None:
        if self._by_part:
            steps = pairwise((None, *path, None) if len(path) > 1 else (*path, None))
            parts: tuple[_Part, ...] = (*steps, *path[1:-1])
            for part in parts:
                if part in self._by_part:
                    return self._by_part[part]
        return self._unanswered.get(path)

    def note(self, path: Path, error: NodeRefusedError) -> Denial:
        node, peer = error.node, error.lease_to
        denial = Denial(node, str(error), error.cause, error.reasons, _exclusions(path, error))
        if error.cause == "unreachable":
            self._unanswered[path] = denial
        elif peer:
            # A lease may be full in one direction only, and all paths leave the ingress alike.
            self._by_part[(node, peer) if (node, peer) in pairwise(path) else (peer, node)] = denial
            if path[0] in (node, peer):
                self.exclusions |= denial.exclusions
        elif node in path[1:-1]:
            self._by_part[node] = denial
            self.exclusions |= denial.exclusions
        else:
            self._by_part[(node, None) if node == path[-1] else (None, node)] = denial
        return denial


def _exclusions(path: Path, error: NodeRefusedError) -> frozenset[Exclusion]:
    relays = path[1:-1]
    if error.lease_to:
        return frozenset([frozenset((error.node, error.lease_to))])
    if error.node in relays:
        return frozenset([error.node])
    return frozenset(relays if error.cause == "unreachable" else ())
