"""The backends of one instance, and which of them a connection goes to."""

from collections.abc import Callable

from overlane.hosting.supervisor import BackendConnection, Supervisor
from overlane.model.catalog import Service
from overlane.model.versions import same_backend


class BackendSet:
    """Holds the backends by their roles. `Instance` starts them, and changes the roles."""

    def __init__(self) -> None:
        self.supervisors: set[Supervisor] = set()  # each has resources reserved in the ledger
        self.serving: Supervisor | None = None
        self._starting: Supervisor | None = None
        self._fallback: Supervisor | None = None  # the last good version, beside a slow canary

    @property
    def address(self) -> str | None:
        """The address of the healthy backend, if there is one."""
        serving = self.serving
        ready = serving and serving.health.ready and not serving.leaving
        return serving.health.address if serving and ready else None

    @property
    def unready_endpoint(self) -> Supervisor | None:
        serving = self.serving
        if serving and serving.service.run.endpoints and not (serving.leaving or self._starting):
            return None if serving.health.ready else serving
        return None

    def connect(
        self, ended: Callable[[], None] = lambda: None, beside: BackendConnection | None = None
    ) -> BackendConnection | None:
        """Counts a new connection or flow. None unless there is a healthy backend.

        It goes where the open connection `beside` went, for as long as that backend drains.
        """
        if beside and (old := next(filter(beside.leads_to, self.supervisors), None)):
            return BackendConnection(old, ended) if old.health.ready and not old.stopping else None
        return BackendConnection(self.serving, ended) if self.serving and self.address else None

    def connection_failed(self) -> None:
        if self.serving:
            self.serving.health.connection_failed()

    def _promote(self, healthy: Supervisor) -> Supervisor | None:
        """Has it serve, and returns the one that did. A canary goes on starting beside it."""
        old, self.serving = self.serving, healthy
        if healthy is not self._fallback:
            self._starting = None
            if self._fallback:
                self._fallback.stop()
        self._fallback = None
        return old

    def _take_fallback(self, service: Service, node: str) -> Supervisor | None:
        """The fallback, if it is a start of that version. Any other is no longer needed."""
        fallback, self._fallback = self._fallback, None
        if fallback and not fallback.stopping and same_backend(fallback.service, service, node):
            return fallback
        if fallback:
            fallback.stop()
        return None


def why_unready(endpoint: Supervisor) -> str:
    return endpoint.describe(f"it turned unhealthy: {endpoint.health.fault}")
