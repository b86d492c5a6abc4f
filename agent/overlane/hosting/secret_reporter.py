"""Keeps the node's profile true to its `secrets_dir`, so that all know what it can start."""

import asyncio
from collections.abc import Callable, Mapping

from overlane.hosting.instances import Instances
from overlane.hosting.secret_files import MAX_LISTED, SecretFiles
from overlane.model.catalog import Service
from overlane.model.records import Profile

LIST_EVERY_S = 1.0  # how soon a new file counts; each listing costs an idle agent a thread's turn


class SecretReporter:
    """Owns the node's profile, whose secrets alone change, and publishes it when they do."""

    def __init__(
        self,
        profile: Profile,
        files: SecretFiles,
        instances: Instances,
        services: Mapping[str, Service],
        publish: Callable[[Profile], None],
    ) -> None:
        self.profile = profile
        self._files = files
        self._instances = instances
        self._services = services
        self._publish = publish
        self._updating = asyncio.Lock()

    async def update(self) -> None:
        if self._files.folder is None:
            return
        async with self._updating:
            wanted = self._wanted() if len(self.profile.secrets or ()) >= MAX_LISTED else ()
            secrets = await asyncio.to_thread(self._files.inspect, wanted)
            changes = {"secrets": secrets, "held_secrets": self._held(secrets)}
            if (profile := self.profile.model_copy(update=changes)) != self.profile:
                self.profile = profile
                self._publish(profile)

    def _wanted(self) -> set[str]:
        runs = (service.run for service in self._services.values())
        return {name for run in runs if run.secrets for name in run.secrets.values()}

    def _held(self, secrets: Mapping[str, str]) -> dict[str, tuple[str, ...]]:
        """Running servers have their values, and must not be stopped for want of the files."""
        held: dict[str, set[str]] = {}
        for instance in self._instances.all_running():
            for supervisor in instance.supervisors:
                if gone := {x for x in supervisor.backend.secret_names if secrets.get(x) != ""}:
                    held.setdefault(instance.service.name, set()).update(gone)
        return {service: tuple(sorted(names)) for service, names in held.items()}
