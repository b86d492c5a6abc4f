"""What a check found."""

from collections.abc import Iterable
from typing import Literal, Self

from pydantic import BaseModel

from overlane.errors import listed

Level = Literal["ok", "skipped", "warning", "failure"]
MAX_NAMES = 8  # more would make a message of a large overlay unreadable


class Finding(BaseModel):
    """One result of a check, with advice if something is wrong."""

    check: str
    level: Level
    message: str
    advice: str | None = None


class Report(BaseModel):
    """The findings of all checks on one node."""

    node: str
    ok: bool  # nothing failed; there may be warnings
    findings: list[Finding]

    @classmethod
    def of(cls, node: str, findings: list[Finding]) -> Self:
        return cls(node=node, ok=all(x.level != "failure" for x in findings), findings=findings)


class Check:
    """Collects the findings of one check."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.findings: list[Finding] = []

    def add(self, level: Level, message: str, advice: str | None = None) -> None:
        self.findings.append(Finding(check=self.name, level=level, message=message, advice=advice))

    def or_ok(self, message: str) -> list[Finding]:
        if not self.findings:
            self.add("ok", message)
        return self.findings


def join_names(names: Iterable[str]) -> str:
    return listed(sorted(names), MAX_NAMES)
