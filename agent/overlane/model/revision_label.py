"""The label that keeps release 1.0 from hosting a service whose keys it would drop.

That release does obey `requires`. So such a service's entry requires a label that only newer nodes
publish, and newer agents take it out of both as they decode them.
"""

from collections.abc import Mapping
from typing import Any

REVISION_LABEL = "overlane.revision.6"


def with_revision_label(labels: Mapping[str, str]) -> dict[str, str]:
    return {**labels, REVISION_LABEL: "true"}


def without_revision_label(plain: Any, key: str) -> Any:
    """For an unpacked payload, which is yet to be checked, with labels under `key`."""
    labels = plain.get(key) if isinstance(plain, dict) else None
    if not (isinstance(labels, dict) and REVISION_LABEL in labels):
        return plain
    return plain | {key: {name: x for name, x in labels.items() if name != REVISION_LABEL}}
