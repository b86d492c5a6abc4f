"""For each kind: the live overlay as a problem file, and the actions that its answer calls for."""

from typing import Any

Problem = dict[str, Any]
Result = dict[str, Any]


class NoDataError(Exception):
    """A kind's problem cannot be built. The message says what it lacks."""


def is_solved(result: Result) -> bool:
    return result["status"] in ("optimal", "feasible")
