"""The paths that the plan has told this ingress to prefer."""

from collections.abc import Sequence

from overlane.runtime.topic import Topic
from overlane.transport.peers import Path


class Preferences:
    """Holds, for each service, the paths that a new lane tries in turn before OSP's choice."""

    def __init__(self) -> None:
        self.paths: dict[str, tuple[Path, ...]] = {}  # by service
        self.changed: Topic[str] = Topic()

    def set(self, service: str, paths: Sequence[Sequence[str]]) -> None:
        """With no paths, the service goes back to OSP."""
        if paths:
            self.paths[service] = tuple(map(tuple, paths))
        else:
            self.paths.pop(service, None)
        self.changed.publish(service)
