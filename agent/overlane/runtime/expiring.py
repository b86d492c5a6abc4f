"""A table whose size follows the rate of its writes, and not the age of the agent."""

import math
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class ExpiringDict(Generic[K, V]):
    """Keeps each entry for at least `kept_s`, or until `limit` others have followed it.

    Entries are dropped a generation at a time, so none needs a time of its own.
    """

    def __init__(self, kept_s: float, limit: int) -> None:
        self._kept_s = kept_s
        self._limit = limit
        self._newer: dict[K, V] = {}
        self._older: dict[K, V] = {}
        self._expire_at = -math.inf

    def __setitem__(self, key: K, value: V) -> None:
        self._newer[key] = value
        if len(self._newer) >= self._limit:
            self._older, self._newer = self._newer, {}
            self._expire_at = math.inf  # set by the next `expire`, which knows the time

    def get(self, key: K, default: V) -> V:
        return self._newer.get(key, self._older.get(key, default))

    def expire(self, now: float) -> None:
        if now >= self._expire_at:
            self._older, self._newer = self._newer, {}
            self._expire_at = math.inf
        self._expire_at = min(self._expire_at, now + self._kept_s)
