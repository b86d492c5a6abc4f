"""The failures that users are meant to read. Each message is a sentence that names the cause."""

from bisect import bisect
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

# Comparing two names takes some 50 µs, and more if they are long, and runs on the event loop.
MAX_COMPARED = 200
MAX_COMPARED_LENGTH = 200
MAX_NAMES = 5  # in one sentence; the rest are counted


class OverlaneError(Exception):
    """Something failed or was refused."""


class InputError(OverlaneError, ValueError):
    """A file, flag or request is wrong, and nothing was changed."""


class NotFoundError(OverlaneError):
    """There is no such service, node, lane or plan."""


class ForbiddenError(OverlaneError):
    """The overlay is locked, and this agent lacks the right."""


class RefusedError(OverlaneError):
    """The request is valid but cannot be granted now."""

    def __init__(
        self, message: str, reasons: Mapping[str, str] | None = None, *, cause: str = "other"
    ) -> None:
        super().__init__(message)
        self.reasons = dict(reasons or {})  # by node
        self.cause = cause  # one of a few words, fit for a metric


class UnreachableError(OverlaneError):
    """An agent did not answer."""


def listed(items: Sequence[str], most: int = MAX_NAMES) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def suggest(name: str, known: Iterable[str]) -> str:
    """The tail of a message about an unknown name: the nearest known one, if any is near."""
    if len(name) > MAX_COMPARED_LENGTH:
        return ""
    folded, by_folded = name.casefold(), {candidate.casefold(): candidate for candidate in known}
    candidates = list(by_folded)
    if len(candidates) > MAX_COMPARED:  # then only its neighbours in the alphabet
        candidates.sort()
        start = max(0, bisect(candidates, folded) - MAX_COMPARED // 2)
        candidates = candidates[start : start + MAX_COMPARED]
    nearest = get_close_matches(folded, candidates, n=1) or [
        candidate for candidate in candidates if name and candidate.startswith(folded)
    ]
    return f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def not_found(what: str, name: str, known: Iterable[str]) -> NotFoundError:
    return NotFoundError(f"There is no {what} {name!r}{suggest(name, known) or '.'}")
