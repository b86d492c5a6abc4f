"""Publishes the node's profile, with the revision label while some service requires that."""

from collections.abc import Callable

from overlane.model.base import MAX_LABELS
from overlane.model.records import Profile
from overlane.model.revision_label import with_revision_label
from overlane.state.catalog import LiveCatalog


class ProfilePublisher:
    """Only an ingress of release 1.0 reads the label, to find a host for such a service."""

    def __init__(
        self, profile: Profile, catalog: LiveCatalog, publish: Callable[[Profile], None]
    ) -> None:
        self._profile = profile
        self._catalog = catalog
        self._publish = publish
        self._requiring = set(filter(self._requires_label, catalog.services))
        catalog.service_changed.subscribe(self._service_changed)
        self.publish(profile)

    def publish(self, profile: Profile) -> None:
        self._profile = profile
        if self._requiring and profile.role == "server" and len(profile.labels) < MAX_LABELS:
            profile = profile.model_copy(update={"labels": with_revision_label(profile.labels)})
        self._publish(profile)

    def _requires_label(self, name: str) -> bool:
        service = self._catalog.declared(name)
        return service is not None and service.revision > 1

    def _service_changed(self, name: str) -> None:
        was_required = bool(self._requiring)
        if self._requires_label(name):
            self._requiring.add(name)
        else:
            self._requiring.discard(name)
        if was_required != bool(self._requiring):
            self.publish(self._profile)
