"""Which way of dialling gets a TCP connection to each neighbour, and when to check that again."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

from overlane_protocol.events import CheckDue
from overlane_protocol.link import LinkEstimator
from overlane_protocol.remote import Remote

FIRST_RETRY_S = 1.0  # after a failure, doubling; also the least time between two checks
LONGEST_RETRY_S = 30.0  # how long an opened firewall may go unnoticed; a try is a few packets
BETTER_WAY_S = 300.0  # dialling with the peer's help works, but a port may have been opened


class Dialling(IntEnum):
    """The ways to connect, the quickest first."""

    DIRECT = 0
    BACK = 1  # the peer dials, when a datagram asks it to
    SIMULTANEOUS = 2  # both dial, so that each opens its own NAT to the other
    FAILED = 3


@dataclass(slots=True)
class _Check:
    """The state of the checks of one link."""

    session: bytes
    addresses: tuple[str, str] = ("", "")  # the member's own and the one in use, when it began
    result: Dialling | None = None
    due_at: float = -math.inf
    started_at: float = -math.inf
    running: bool = False
    failures: int = 0  # in a row


class TcpChecks:
    """Owns each link's verdict. The agent makes the connections, and reports with `finished`."""

    def __init__(self) -> None:
        self._checks: dict[str, _Check] = {}

    def result(self, name: str) -> Dialling | None:
        return check.result if (check := self._checks.get(name)) else None

    def begin_if_due(self, remote: Remote, now: float) -> CheckDue | None:
        """Called when the link answers a ping, since a check needs datagrams to ask for help."""
        if remote.reach is None or remote.member is None:
            return None  # an older member would not answer
        check = self._checks.get(remote.name)
        if check is None or check.session != remote.session:
            check = self._checks[remote.name] = _Check(remote.session)
        addresses = remote.member.address, remote.current
        if check.running or (now < check.due_at and addresses == check.addresses):
            return None
        check.running, check.started_at, check.due_at = True, now, math.inf
        check.addresses = addresses
        return CheckDue(remote.name, now)

    def found(self, due: CheckDue, way: Dialling) -> None:
        """A way works. The check goes on, as a better one may only be slower."""
        if check := self._running(due):
            check.result = way

    def finished(self, due: CheckDue, result: Dialling | None, link: LinkEstimator | None) -> None:
        """None says that this node could not try. A failure in an outage says nothing of TCP."""
        if (check := self._running(due)) is None:
            return
        check.running = False
        steady = link is not None and link.up and link.up_since <= check.started_at
        if result is None or (result is Dialling.FAILED and not steady):
            check.due_at = check.started_at + FIRST_RETRY_S
            return
        check.result = result
        check.failures = check.failures + 1 if result is Dialling.FAILED else 0
        if check.failures:
            pause_s = min(LONGEST_RETRY_S, FIRST_RETRY_S * 2 ** min(check.failures, 8))
        else:
            pause_s = math.inf if result is Dialling.DIRECT else BETTER_WAY_S
        check.due_at = min(check.due_at, check.started_at + pause_s)

    def doubt(self, name: str) -> None:
        """A connection failed or fell silent."""
        if (check := self._checks.get(name)) and check.result is not Dialling.FAILED:
            check.due_at = min(check.due_at, check.started_at + FIRST_RETRY_S)

    def keep_only(self, members: Mapping[str, Remote]) -> None:
        for name in self._checks.keys() - members.keys():
            del self._checks[name]

    def _running(self, due: CheckDue) -> _Check | None:
        check = self._checks.get(due.name)
        return check if check and check.running and check.started_at == due.started_at else None
